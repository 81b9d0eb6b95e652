"""`gexp check-gpu`."""

from typing import TYPE_CHECKING, Annotated

import typer

from gexp_jax.cli.options import Json
from gexp_jax.cli.output import print_json
from gexp_jax.errors import SpecificationError

if TYPE_CHECKING:
    from gexp_jax.studies.device_check import DeviceRow


def _speed_up(row: "DeviceRow") -> float:
    return row.cpu_seconds / row.seconds


def _verdict(row: "DeviceRow") -> str:
    if row.agrees:
        return "agree"
    return "DIFFER"


def _print(device_name: str, rows: "list[DeviceRow]") -> None:
    from gexp_jax.report.tables.number_formats import number
    from gexp_jax.report.tables.table_model import TextTable
    from gexp_jax.report.tables.terminal import print_tables

    header = ["study", "results", "CPU, s", "device, s", "speed-up"]
    lines = []
    for row in rows:
        figures = [number(value, 3) for value in (row.cpu_seconds, row.seconds, _speed_up(row))]
        lines.append([row.workload, _verdict(row), *figures])
    print(f"{device_name} against all the CPU's cores, without the time to compile.\n")
    print_tables([TextTable.of_rows("", header, lines, 2)])


def check_gpu(
    replicates: Annotated[
        int | None, typer.Option(help="The replicates of each study, in place of its usual number.")
    ] = None,
    json: Json = False,
) -> None:
    """Run four studies on a GPU and on the CPU, compare their results, and print the speed-up.

    Exit 1 if they disagree.
    """
    import jax

    from gexp_jax.studies.device_check import compare_with_cpu

    device = jax.local_devices()[-1]
    if device == jax.devices("cpu")[0]:
        raise SpecificationError('JAX finds no GPU. For an NVIDIA card: pip install "jax[cuda12]".')
    rows = list(compare_with_cpu(device, replicates))
    if json:
        entries = [{**row._asdict(), "speed_up": _speed_up(row), "agrees": row.agrees} for row in rows]
        print_json({"device": device.device_kind, "studies": entries})
    else:
        _print(device.device_kind, rows)
    if not all(row.agrees for row in rows):
        raise typer.Exit(1)
