import numpy as np

from gexp_jax.numerics.adapter import xla
from gexp_jax.numerics.compiler import compilation


def test_an_unknown_compiler_option_is_passed_over(monkeypatch):
    known = {"xla_backend_optimization_level": 0}
    assert xla.first_accepted([{"xla_no_such_option": True}, known]) == known
    monkeypatch.setattr(xla, "_OLDER_EMITTERS", [{"xla_no_such_option": True}])
    monkeypatch.setattr(xla, "cpu_options", xla.cpu_options.__wrapped__)
    assert compilation.compiled()(lambda x: 2 * x)(np.float64(3)) == 6
