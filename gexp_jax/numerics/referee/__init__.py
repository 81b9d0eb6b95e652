"""The referee: evaluates a traced function on the host, in as many digits as its result needs.

It shares no floating-point code with the compiled programs that it checks. It computes with *balls*, which
are numbers of any precision that carry a bound on their own error. `ball_functions` has the functions of
one ball, `ball_arrays` the operations on arrays, and `constants` the exact values of a formula's constants.
`ball_graph` applies them all to a graph, and `settling` raises the precision.
"""
