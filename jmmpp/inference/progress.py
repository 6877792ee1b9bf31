"""The progress bar, in a terminal or a notebook."""

import warnings
from typing import Any, Self

_COUNTING = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed} gone, {remaining} left]"
_WAITING = "{desc} [{elapsed}]"


class Progress:
    """One bar for a whole fit. Each stage has a total of its own, which never grows."""

    def __init__(self, shown: bool, title: str = "") -> None:
        self._title = title
        self._bar: Any = None
        self._counted: str | None = None
        if shown:
            with warnings.catch_warnings():
                warnings.simplefilter(
                    "ignore"
                )  # tqdm warns when a notebook has no widgets, and falls back.
                from tqdm.auto import tqdm

            self._bar = tqdm(desc=f"{title}Compiling", total=1, bar_format=_WAITING)

    def stage(self, name: str) -> None:
        """Show a stage of unknown length."""
        if self._bar is not None:
            self._counted = None
            self._bar.bar_format = _WAITING
            self._bar.set_description_str(self._title + name)

    def count(self, stage: str, done: float, total: int, note: str = "") -> None:
        """Show how far a stage has come. The bar never moves back."""
        if self._bar is None:
            return
        done = int(min(done, total))
        self._bar.set_description_str(self._title + stage + note, refresh=False)
        if stage != self._counted:
            self._counted = stage
            self._bar.bar_format = _COUNTING
            self._bar.reset(total)
            self._bar.n = self._bar.last_print_n = self._bar.initial = done
        self._bar.update(max(done - self._bar.n, 0))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
