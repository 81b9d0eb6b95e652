"""`gexp check-gpu`."""

from typing import Annotated

import typer

from gexp_jax.cli.options import Json
from gexp_jax.cli.output import print_json
from gexp_jax.errors import SpecificationError


def check_gpu(
    replicates: Annotated[
        int | None, typer.Option(help="For each study, in place of its own number.")
    ] = None,
    json: Json = False,
) -> None:
    """Run four studies on a GPU and on the CPU, compare their results, and print the speed-up.

    Exit 1 if they disagree.
    """
    import jax

    from gexp_jax.report.tables.table_model import TextTable, number
    from gexp_jax.report.tables.terminal import print_tables
    from gexp_jax.studies.device_check import compare_with_cpu

    device = jax.local_devices()[-1]
    if device == jax.devices("cpu")[0]:
        raise SpecificationError('JAX finds no GPU. For an NVIDIA card: pip install "jax[cuda12]".')
    rows = list(compare_with_cpu(device, replicates))
    if json:
        entries = [
            {**row._asdict(), "speed_up": row.cpu_seconds / row.seconds, "agrees": row.agrees} for row in rows
        ]
        print_json({"device": device.device_kind, "studies": entries})
    else:
        print(f"{device.device_kind} against all the CPU's cores, compilation apart.\n")
        figures = lambda row: [
            number(x, 3) for x in (row.cpu_seconds, row.seconds, row.cpu_seconds / row.seconds)
        ]
        lines = [[row.workload, "agree" if row.agrees else "DIFFER", *figures(row)] for row in rows]
        print_tables(
            [TextTable.of_rows("", ["study", "results", "CPU, s", "device, s", "speed-up"], lines, 2)]
        )
    if not all(row.agrees for row in rows):
        raise typer.Exit(1)
