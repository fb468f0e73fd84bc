"""What follows a fit: the output first, then the rest, and no failure that loses the fit."""

from __future__ import annotations

import argparse
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from ..io.atomic import is_device
from ..io.models import save_model
from ..solvers.driver import Control
from ..solvers.progress import open_progress
from .console import Console, explain
from .fitting import Fitted
from .paths import on_cluster


class Delivery:
    """Runs each step whatever became of the others, and reports the failures at the end."""

    def __init__(self, fitted: Fitted, arguments: argparse.Namespace, console: Console) -> None:
        self.fit, self.arguments, self.console = fitted.fit, arguments, console
        self._summary, self._deadline = fitted.summary, fitted.deadline
        self.files: list[str] = []
        self.interrupted = fitted.interrupted
        self._failures: list[str] = []
        self._needs_model = False  # whether something is missing that only the fit can give
        self._model: str | None = arguments.model

    def write(self, name: str, step: Callable[[], Sequence[Path]], vital: bool = False) -> bool:
        """Run a step that writes `name` and returns its files. Without a `vital` one, the fit is
        kept in a file of its own.
        """
        try:
            self.files += [str(file) for file in step() if str(file) not in self.files]
            return True
        except KeyboardInterrupt:
            self.interrupted = True
            self.console.warn(f"Interrupted before {name} could be written.")
        except Exception as error:  # each library has its own for a full disk
            if isinstance(error, BrokenPipeError) and name == "-":  # head has seen enough
                self.console.close_output()
                return False
            reason = explain(error).rstrip(".")
            named = reason.startswith(f"{Path(name)}:")
            self._failures.append(f"{reason}." if named else f"Could not write {name}: {reason}.")
        self._needs_model |= vital
        return False

    def write_output(self, path: Path | None, step: Callable[[float | None], list[Path]]) -> None:
        """Write the output by `step`, which takes the level of its bounds, or None for none."""
        name, level = self.arguments.output, self.arguments.interval
        if not level:
            self.write(name, lambda: step(None), vital=True)
        elif path is None or is_device(path):  # a stream can be written only once
            level = level if self.calibrate() else None
            self.write(name, lambda: step(level), vital=True)
        # The bounds may take another fit and three times the room, so the fill does not wait.
        elif self.write(name, lambda: step(None), vital=True) and self.calibrate():
            self.write("the intervals", lambda: step(level), vital=True)

    def calibrate(self) -> bool:
        """Measure the errors behind intervals, if the fit has not, and say whether it has them."""

        def measure() -> list[Path]:
            with open_progress(False if self.console.quiet else None, self._deadline) as bar:
                bar.describe("calibrating intervals")
                self.fit.calibration(Control(deadline=self._deadline, progress=bar))
            return []

        if self.fit.result.calibration is not None:
            return True
        if self.interrupted:
            self.console.warn("The intervals are left out, since the fit was interrupted.")
            return False
        return self.write("the intervals", measure)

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
            facts = {**self._summary, "filled": count, "files": self.files}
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
        except (OSError, MemoryError, TypeError):
            os.unlink(name)
            return None
        return name
