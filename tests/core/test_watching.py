"""The log and the progress bar of the solvers."""

import contextlib
import io
import logging
import sys
import types
import warnings

import odl
import pytest

import odl_ddirli as dd
from odl_ddirli.core.running import progress

OP = odl.IdentityOperator(odl.rn(1))


def solve(**options):
    return dd.landweber(OP, OP.domain.zero(), [8], 3, 0.5, **options)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "seconds", "wanted", "is_shown"),
    [
        (Terminal, 0, None, False),
        (Terminal, 3, None, True),
        (Terminal, 3, False, False),
        (io.StringIO, 3, None, False),
        (io.StringIO, 0, True, True),
    ],
)
def test_who_sees_a_bar(stream, seconds, wanted, is_shown, monkeypatch, capsys):
    clock = iter([0.0])
    fake = types.SimpleNamespace(monotonic=lambda: next(clock, seconds))
    monkeypatch.setattr(progress, "time", fake)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with contextlib.redirect_stderr(stream()) as shown:
        solve(progress=wanted)
    assert "Iterating" in shown.getvalue() if is_shown else not shown.getvalue()
    assert not capsys.readouterr().out


def test_the_bar_counts_on_from_a_checkpoint(capsys, tmp_path):
    solve(checkpoint=tmp_path / "run", callback=lambda x: True)
    solve(checkpoint=tmp_path / "run", progress=True)
    shown = capsys.readouterr().err
    assert "0/3" not in shown and "3/3" in shown and "residual=1" in shown


@pytest.mark.parametrize("level", [logging.WARNING, logging.INFO, logging.DEBUG])
def test_the_log_has_the_outcome_and_then_each_step(level, caplog):
    with caplog.at_level(level, "odl_ddirli"):
        result = solve()
    steps = [f"step {k}: residual {8 >> k}" for k in (1, 2, 3)]
    assert (
        caplog.messages
        == {
            logging.WARNING: [],
            logging.INFO: ["Iterating", repr(result)],
            logging.DEBUG: ["Iterating", *steps, repr(result)],
        }[level]
    )


def closed():
    with io.TextIOWrapper(io.BytesIO()) as stream:
        return stream


@pytest.mark.parametrize("wanted", [None, True])
@pytest.mark.parametrize(
    "stream", [None, closed(), types.SimpleNamespace(write=len, flush=lambda: None)]
)
def test_a_run_needs_no_proper_standard_error(stream, wanted):
    with contextlib.redirect_stderr(stream):
        assert solve(progress=wanted).iterations == 3


def test_a_warning_to_a_closed_standard_error_does_not_cost_the_result(monkeypatch):
    def show(message, *where):
        shown.append(message)
        sys.stderr.write(str(message))

    shown = []
    with warnings.catch_warnings(), contextlib.redirect_stderr(closed()):
        warnings.simplefilter("always")
        monkeypatch.setattr(warnings, "showwarning", show)
        result = dd.landweber(OP, OP.domain.zero(), [8], 30, 9.0)
        monkeypatch.undo()
    assert result.stop_reason == "diverged" and len(shown) == 1
