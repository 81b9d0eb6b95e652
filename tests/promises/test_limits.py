"""Past a limit, the refusal comes within seconds, and before the memory is taken."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It needs Linux's cap on memory.")

QUICK = ["identifier", "interactions", "spline", "plan", "crossed factors", "huge integer", "lifetimes"]


@pytest.mark.parametrize("names", [QUICK, pytest.param([], marks=pytest.mark.slow)], ids=["some", "all"])
def test_too_much_is_refused_at_once(names):
    command = [sys.executable, Path(__file__).with_name("oversized.py"), *names]
    lines = subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=900
    ).stdout.splitlines()
    assert len(lines) >= len(QUICK)
    for name, outcome, message, seconds, peak in map(json.loads, lines):
        assert outcome == "refused" and seconds < 10 and peak < 2e9, (name, outcome, message, seconds, peak)
