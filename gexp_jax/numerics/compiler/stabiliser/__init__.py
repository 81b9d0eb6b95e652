"""Rewrites a traced formula so that floating point keeps its digits.

The work goes in three stages:

1. `from_jaxpr` reads the traced function into an `Expression`, in which what cancels exactly has cancelled.
2. `algebra` finds forms without subtraction, from the ranges of the inputs. It draws on `intervals`,
   `polynomials`, `bernstein` and `singularities`. `in_one_input` gives a CDF's density and its inverse.
3. `to_jax` evaluates those forms, in logarithms where a value could overflow, after some `regrouping`. It
   gives NaN where the rounding that is left would decide the result.
"""
