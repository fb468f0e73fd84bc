"""What follows a fit: the output first, then the rest, and no failure that loses the fit."""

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

from ..io.atomic import is_device
from ..io.models import save_model
from ..solvers.driver import Control
from ..solvers.progress import open_progress
from ..solvers.status import Status
from .console import Console, explain
from .fitting import (
    DEFAULT_LEVEL,
    FIT_SHARE,
    Fitted,
    describe,
    fit_limits,
    held_out,
    needs_bounds,
    record,
)
from .paths import on_cluster


class Delivery:
    """Runs each step whatever became of the others, and reports the failures at the end."""

    def __init__(self, fitted: Fitted, arguments: argparse.Namespace, console: Console) -> None:
        self.fit, self.arguments, self.console = fitted.fit, arguments, console
        self._seconds, self._spare = fitted.seconds, fitted.spare
        self.files: list[str] = []
        self.interrupted = not arguments.model and self.fit.status is Status.INTERRUPTED
        self._failures: list[str] = []
        self._needs_model = False  # whether something is missing that only the fit can give
        self._calibrated: bool | None = None
        self._model: str | None = arguments.model

    def write(self, name: str, step: Callable[[], Sequence[Path]], vital: bool = False) -> bool:
        """Run a step that writes `name` and returns its files. Without a `vital` one, the fit is
        kept in a file of its own.
        """
        # A half-written file fails again when its library frees it, which prints a traceback.
        usual, sys.unraisablehook = sys.unraisablehook, lambda _: None
        try:
            if not (written := self._attempt(name, step, vital)):
                gc.collect()
        finally:
            sys.unraisablehook = usual
        return written

    def _attempt(self, name: str, step: Callable[[], Sequence[Path]], vital: bool) -> bool:
        try:
            self.files += [str(file) for file in step() if str(file) not in self.files]
            if name == "-":  # a full disk may only show now
                sys.stdout.flush()
            return True
        except KeyboardInterrupt:
            self.interrupted = True
            self.console.warn(f"Interrupted before {name} could be written.")
        except Exception as error:  # each library has its own for a full disk
            if name == "-" and isinstance(error, OSError):
                self.console.close_output()
                if isinstance(error, BrokenPipeError):  # head has seen enough
                    return False
            name = "the standard output" if name == "-" else name
            reason = explain(error).rstrip(".")
            named = reason.startswith(f"{Path(name)}:")
            self._failures.append(f"{reason}." if named else f"Could not write {name}: {reason}.")
        self._needs_model |= vital
        return False

    def write_output(self, path: Path | None, step: Callable[[float | None], list[Path]]) -> None:
        """Write the output by `step`, which takes the level of its bounds, or None for none."""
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

    def write_picture(self, step: Callable[[float | None], list[Path]]) -> None:
        """Write the plot by `step`, which takes the level of its bounds, or None for none."""
        level = (self.arguments.interval or DEFAULT_LEVEL) if self.calibrate() else None
        self.write(self.arguments.plot, lambda: step(level), vital=True)

    def assess(self, last: bool) -> None:
        """Say how good the fit is. That may take another fit, which need not be the `last`."""
        fit, arguments = self.fit, self.arguments
        kept = 0.0 if last else (1 - FIT_SHARE) * (arguments.max_time or 0.0)
        with self._optional("The held-out error could not be measured."):
            if fit.result.report is None and not (arguments.model or self.interrupted):
                with self._further_fit("measuring the held-out error", kept) as control:
                    report = held_out(fit, replace(control, **fit_limits(arguments)))
                fit.result = replace(fit.result, report=report)
        with self._optional("The fit could not be described."):
            describe(fit, self.console)

    def calibrate(self) -> bool:
        """Measure the errors behind intervals, if the fit has not, and say whether it has them."""

        def measure() -> list[Path]:
            with self._further_fit("calibrating intervals") as control:
                self.fit.calibration(control)
            return []

        if self.fit.result.calibration is not None:
            return True
        if self._calibrated is None:  # one attempt serves the output and the plot
            if self.interrupted:
                self.console.warn("The intervals are left out, since the fit was interrupted.")
            self._calibrated = not self.interrupted and self.write("the intervals", measure)
        return self._calibrated

    @contextmanager
    def _further_fit(self, stage: str, kept: float = 0.0) -> Iterator[Control]:
        """A bar and the time that is left, less `kept`. Writing files uses none of that time."""
        began = time.monotonic()
        deadline = began + self._spare - kept
        try:
            with open_progress(self.console.progress, deadline) as bar:
                bar.describe(stage)
                yield Control(deadline=deadline, progress=bar)
        finally:
            spent = time.monotonic() - began
            self._seconds, self._spare = self._seconds + spent, self._spare - spent

    @contextmanager
    def _optional(self, problem: str) -> Iterator[None]:
        """Work that nobody asked for by a flag, whose failure is only a warning."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
        except Exception as error:  # a cluster's workers have their own
            self.console.warn(f"{problem} {explain(error)}")

    def save_model(self) -> None:
        """Write the model, if one is asked for."""
        if (name := self.arguments.save_model) and self.write(name, lambda: self._save(name), True):
            self._model = name

    def finish(self, count: int | None, gaps: str = "gaps") -> int:
        """Say what was done, and return the exit status. `count` is None without an output."""
        done = [] if count is None else [f"filled {count:,} {gaps}"]
        done += [f"wrote {', '.join(self.files)}"] if self.files else []
        if done:
            self.console.say("; ".join(done))
        if self._needs_model:
            if self._failures:
                self._failures.append(self._rescue())
            else:
                self.console.warn(self._rescue())
        if self._failures:
            self.console.error(" ".join(self._failures))
        if self.arguments.json and count is not None:
            facts = {**record(self.fit, self._seconds), "filled": count, "files": self.files}
            self.console.print_json({"input": self.arguments.input, **facts})
        return 2 if self._failures else 130 if self.interrupted else 0

    def _save(self, name: str) -> list[Path]:
        save_model(name, self.fit.result, self.fit.source, self.fit.seed)  # never a further fit
        return [Path(name)]

    def _rescue(self) -> str:
        """Keep the model under a new name wherever there is room, and say how to use it."""
        for folder in (None, Path(self.arguments.output).parent, Path()):
            self._model = self._model or self._save_in(folder)
        if self._model is None:
            return "The fit could not be kept in the temporary folder or beside the output either."
        if on_cluster(self.arguments):
            return f"The fit is kept in {self._model}, for predict or mtc.load."
        return f"The fit is kept: run the command again with --load-model {self._model}"

    def _save_in(self, folder: Path | None) -> str | None:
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
