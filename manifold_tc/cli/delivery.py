"""What follows a fit: the output first, then the rest, and no failure that loses the fit.

A fit may have taken hours, and the disk may be full. So the steps (the output, the held-out error,
the intervals, the model, the plot) run one by one, and each may fail alone. If one fails that only
the fit could redo, the fit is saved wherever there is room, and the last line says where.
"""

from __future__ import annotations

import argparse
import gc
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ..completion import Completion
from ..data.messages import FitWarning, some_names
from ..display.columns import ColumnFill
from ..io.models import save_model
from ..io_base.atomic import is_device
from ..solvers.driver import Control
from ..solvers.progress import open_progress
from .console import BAD_INPUT, INTERRUPTED, SUCCESS, Console, explain
from .fitting import (
    DEFAULT_LEVEL,
    FIT_SHARE,
    Fitted,
    describe,
    fit_limits,
    held_out,
    needs_bounds,
    record,
    time_share,
)
from .paths import on_cluster

#: Writes something, and returns the files that it wrote.
Writer = Callable[[], Sequence[Path]]
#: The same, for something that has bounds at the given level, or none if that is None.
WriterWithBounds = Callable[[float | None], Sequence[Path]]


class Delivery:
    """Runs each step whatever became of the others, and reports the failures at the end.

    Attributes
    ----------
    files : list of str
        Those written so far.
    interrupted : bool
        Whether Ctrl-C stopped a fit or a step. No further fit starts after it.
    """

    def __init__(self, fitted: Fitted, arguments: argparse.Namespace, console: Console) -> None:
        self.fit, self.arguments, self.console = fitted.fit, arguments, console
        self.files: list[str] = []
        self.interrupted = fitted.interrupted
        self._further = fitted.further
        self._seconds = fitted.seconds  # that all fits have taken
        self._spare = fitted.spare  # the seconds that --max-time leaves
        self._failures = list(fitted.failures)
        self._needs_model = False  # whether something is missing that only the fit can give
        self._calibration_failed = False
        self._model: str | None = arguments.model  # a file that holds the fit

    # Writing

    def write(self, name: str, step: Writer, vital: bool = False) -> bool:
        """Run a step that writes what messages call `name`, and say whether it succeeded.

        If a `vital` step fails, `finish` saves the fit in a file of its own.
        """
        # A half-written file fails again when its library frees it, which prints a traceback.
        usual, sys.unraisablehook = sys.unraisablehook, lambda _: None
        try:
            if not (written := self._attempt(name, step, vital)):
                gc.collect()
        finally:
            sys.unraisablehook = usual
        return written

    def _attempt(self, name: str, step: Writer, vital: bool) -> bool:
        """Run the step of `write`, and keep any failure for `finish` to report."""
        try:
            self.files += [str(file) for file in step() if str(file) not in self.files]
            if name == "-":  # a full disk may only show now
                sys.stdout.flush()
            return True
        except KeyboardInterrupt:
            self.interrupted = True
            fact = f"Interrupted before {name} could be written."
            self.console.warn(FitWarning(fact, code="interrupted"))
        except Exception as error:  # each library has its own for a full disk
            if name == "-" and isinstance(error, OSError):
                self.console.close_output()
                if isinstance(error, BrokenPipeError):  # head has seen enough
                    return False
            self._failures.append(_write_failure(name, error))
        self._needs_model |= vital
        return False

    def write_output(self, path: Path | None, step: WriterWithBounds) -> None:
        """Write the output to `path` (None for standard output), and measure the fit."""
        name, level = self.arguments.output, self.arguments.interval
        if level and (path is None or is_device(path)):  # a stream can be written only once
            self.assess(last=False)
            level = level if self.calibrate() else None
            self.write(name, lambda: step(level), vital=True)
            return
        # The bounds may take another fit and three times the room, so the fill does not wait.
        written = self.write(name, lambda: step(None), vital=True)
        self.assess(last=not needs_bounds(self.arguments))
        if written and level and self.calibrate():
            self.write("the intervals", lambda: step(level), vital=True)

    def write_picture(self, step: WriterWithBounds) -> None:
        """Write the plot, with intervals if they can be had."""
        level = self.arguments.interval or DEFAULT_LEVEL
        shown = level if self._calibrate([self.fit]) else None
        self.write(self.arguments.plot, lambda: step(shown), vital=True)

    def save_model(self) -> None:
        """Write the model, if one is asked for."""
        name = self.arguments.save_model
        if name and self.write(name, lambda: self._save(name), vital=True):
            self._model = name

    def _save(self, name: str) -> list[Path]:
        """Save the fit as it stands. `Completion.save` might start another fit first."""
        save_model(name, self.fit._result_to_save(), self.fit._source, self.fit._seed)
        return [Path(name)]

    # The extra fits

    def assess(self, last: bool) -> None:
        """Measure how good the fit is, which may take another fit.

        Unless that is the `last` one, it leaves the time that is kept for the intervals.
        """
        fit, arguments = self.fit, self.arguments
        kept = 0.0 if last else (1 - FIT_SHARE) * (arguments.max_time or 0.0)
        with self._optional("The held-out error could not be measured."):
            if fit._result.report is None and not (arguments.model or self.interrupted):
                with self._extra_fit("measuring the held-out error", self._spare - kept) as control:
                    report = held_out(fit, replace(control, **fit_limits(arguments)))
                fit._result = replace(fit._result, report=report)

    def describe(self, fills: Callable[[], Sequence[ColumnFill]] = tuple) -> None:
        """Print the summary of each fit. `fills` gives the lines for the columns of a table."""
        with self._optional("The fit could not be described."):
            describe(self.fit, self.console, () if self.console.quiet else fills())
            for further in self._further:
                self.console.say(f"{some_names(further.names)}:")
                with self.console.about(some_names(further.names)):
                    describe(further.fit, self.console)

    def calibrate(self) -> bool:
        """Make sure that every fit can give intervals, and say whether they all can."""
        return self._calibrate([self.fit, *(further.fit for further in self._further)])

    def _calibrate(self, fits: list[Completion]) -> bool:
        """Measure the held-out errors behind intervals, for those of `fits` that lack them."""
        pending = [fit for fit in fits if fit._result.calibration is None]
        sizes = [len(fit._source.observations) for fit in pending]

        def measure() -> list[Path]:
            for number, fit in enumerate(pending):
                seconds = self._spare * time_share(sizes[number:])
                with self._extra_fit("calibrating intervals", seconds) as control:
                    fit._calibration(control)
            return []

        if not pending:
            return True
        if not self._calibration_failed:  # one attempt serves the output and the plot
            if self.interrupted:
                fact = "The intervals are left out, since the fit was interrupted."
                self.console.warn(FitWarning(fact, code="interrupted"))
            self._calibration_failed = self.interrupted or not self.write("the intervals", measure)
        return not self._calibration_failed

    @contextmanager
    def _extra_fit(self, stage: str, seconds: float) -> Iterator[Control]:
        """Give a fit a progress bar and so many `seconds`, and charge its time to ``--max-time``.

        Only fits are charged, so writing files uses none of that time.
        """
        began = time.monotonic()
        deadline = began + seconds
        try:
            with open_progress(self.console.progress, deadline) as bar:
                bar.describe(stage)
                yield Control(deadline=deadline, progress=bar)
        finally:
            spent = time.monotonic() - began
            self._seconds += spent
            self._spare -= spent

    @contextmanager
    def _optional(self, problem: str) -> Iterator[None]:
        """Run work that no flag asked for. If it fails, warn of the `problem`, and go on."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
        except Exception as error:  # a cluster's workers have their own
            self.console.warn(FitWarning(f"{problem} {explain(error)}", code="not-assessed"))

    # The end

    def finish(self, count: int | None, gaps: str = "gaps") -> int:
        """Say what was done and what failed, and return the exit status.

        `count` is how many gaps were filled, or None without an output. `gaps` is their name.
        """
        done = [] if count is None else [f"filled {count:,} {gaps}"]
        if self.files:
            done.append(f"wrote {', '.join(self.files)}")
        if done:
            self.console.say("; ".join(done))
        if self._needs_model and self._failures:
            self._failures.append(self._rescue())
        elif self._needs_model:
            self.console.warn(FitWarning(self._rescue(), code="interrupted"))
        if self._failures:
            self.console.error(" ".join(self._failures))
        if self.arguments.json and count is not None:
            self.console.print_json(self._result(count))
        if self._failures:
            return BAD_INPUT
        return INTERRUPTED if self.interrupted else SUCCESS

    def _result(self, count: int) -> dict[str, object]:
        """What ``--json`` prints."""
        result = {"input": self.arguments.input, **record(self.fit, self._seconds)}
        if self._further:
            result["further_groups"] = [
                {"variables": further.names, **record(further.fit, further.seconds)}
                for further in self._further
            ]
        return {**result, "filled": count, "files": self.files}

    def _rescue(self) -> str:
        """Save the fit under a new name wherever there is room, and say how to use it."""
        for folder in (None, Path(self.arguments.output).parent, Path()):
            self._model = self._model or self._save_in(folder)
        if self._model is None:
            return "The fit could not be kept in the temporary folder or beside the output either."
        if on_cluster(self.arguments):
            return f"The fit is kept in {self._model}, for predict or mtc.load."
        return f"The fit is kept: run the command again with --load-model {self._model}"

    def _save_in(self, folder: Path | None) -> str | None:
        """Try to save the fit in `folder` (None for the temporary one). Return the file, if any."""
        try:
            handle, name = tempfile.mkstemp(".npz", "manifold-tc-fit-", folder)
        except OSError:
            return None
        os.close(handle)
        try:
            self._save(name)
        except Exception:  # the failure that led here is the one to report
            with suppress(OSError):
                os.unlink(name)
            return None
        return name


def _write_failure(name: str, error: Exception) -> str:
    """A sentence that says why `name` was not written."""
    if name == "-":
        name = "the standard output"
    reason = explain(error).rstrip(".")
    if isinstance(error, OSError) and error.strerror and str(error.filename) == str(Path(name)):
        return f"{reason}."  # `explain` has named the file already
    return f"Could not write {name}: {reason}."
