"""The posterior mode, around which every method but Lindley's works."""

from gexp_jax import status
from gexp_jax.inference.bayes.machinery.codes import with_status
from gexp_jax.inference.maximum.maximisation import maximise
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.maximum.pilot import Lesson, following, lent_lesson
from gexp_jax.inference.maximum.strategy import learns_its_starts
from gexp_jax.inference.maximum.whitening import has_coefficients
from gexp_jax.model.density import Density
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arrays import Codes
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.pytree import host


@compiled()
def _in_one_program(density: Density, lesson: Lesson | None) -> Optimum:
    with following(lesson):
        return maximise(density, certify=False)


def _on_accelerator(density: Density) -> Optimum:
    """The modes of a batch. The host steers the search only if it needs a pilot, or has coefficients."""
    if has_coefficients(density.space):
        return maximise(density, certify=False)
    if not learns_its_starts(density):
        return _in_one_program(density, None)
    lesson = lent_lesson(density)
    if lesson is None:
        return maximise(density, certify=False)
    return _in_one_program(density, lesson.in_fixed_shape())


def locate(density: Density, *, certify: bool = False) -> tuple[Optimum, Codes]:
    """The mode in unconstrained coordinates, and the status that it implies for the posterior."""
    if density.batched and is_eager() and not devices.on_cpu() and not certify:
        mode = _on_accelerator(density)
    else:
        mode = maximise(density, certify=certify)
    code = host(mode.code)
    # A density that stays level along a ridge of these coordinates has infinite mass.
    is_on_ridge = (code == status.NO_FINITE_MAXIMUM) | (code == status.BOUNDARY)
    return mode, with_status(code, status.IMPROPER, where=is_on_ridge)
