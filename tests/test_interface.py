"""A program written against a release keeps working.

Each file in `released_interfaces` is what `interface()` gave in a release. Add one after each
release, and never change one.
"""

import argparse
import inspect
import json
import re
from pathlib import Path

import pytest

import jmmpp as jm
from jmmpp.analysis.simulate_cohort import SimulatedCohort
from jmmpp.fitting.cli_arguments import parser

# Users get these from the package's functions, and never make them.
MADE_FOR_USERS = (jm.Batch, jm.Cohort, jm.Fit, jm.LogDensity, jm.Params, SimulatedCohort)


def arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def interface():
    """Each public name, with its arguments if it takes any."""
    things = {f"jm.{name}": getattr(jm, name) for name in jm.__all__}
    for module in ("core", "examples", "outcomes", "plots", "priors"):
        things |= {
            f"{module}.{n}": getattr(getattr(jm, module), n) for n in things[f"jm.{module}"].__all__
        }
    found = {}
    for name, thing in (things | {"simulated": SimulatedCohort}).items():
        found[name] = arguments(thing) if inspect.isfunction(thing) else []
        if not inspect.isclass(thing) or issubclass(thing, Exception) or thing is jm.Batch:
            continue
        if thing not in MADE_FOR_USERS and not issubclass(thing, tuple):
            found[name] = arguments(thing.__init__)
        if name.startswith(("jm.", "simulated")):
            members = ((n, m) for n, m in inspect.getmembers(thing) if n[0] != "_")
            found |= {
                f"{name}.{n}": arguments(m) if inspect.isfunction(m) else [] for n, m in members
            }
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, grammar in commands.choices.items():
        found |= {f"jmmpp {command} {flag}": [] for flag in grammar._option_string_actions}
    return found


RELEASES = sorted(Path(__file__).with_name("released_interfaces").glob("*.json"))
NEW_DEFAULTS = {("jm.Fit.save", "records"): "None"}
"""Each has its upgrade step in the changelog."""


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_takes_every_call_that_it_took(release):
    now = interface()
    released = json.loads(release.read_text())
    assert not set(released) - set(now)
    for name, before in released.items():
        before = [[x, kind, NEW_DEFAULTS.get((name, x), default)] for x, kind, default in before]
        positional = [argument for argument in before if "POSITIONAL" in argument[1]]
        assert now[name][: len(positional)] == positional, name
        assert all(argument in now[name] for argument in before), name
        added = [argument for argument in now[name] if argument not in before]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def test_the_changelog_and_the_citation_are_of_this_version():
    root = Path(__file__).parents[1]
    assert re.search(r"^## (.*)", (root / "CHANGELOG.md").read_text(), re.M)[1] == jm.__version__
    assert f"\nversion: {jm.__version__}\n" in (root / "CITATION.cff").read_text()


def test_nothing_tells_users_to_install_from_an_index_that_we_are_not_on():
    root = Path(__file__).parents[1]
    pages = ["*.md", "docs/*.md", "jmmpp/**/*.py", "notebooks/*.ipynb"]
    for path in (path for pattern in pages for path in root.glob(pattern)):
        by_name = r"pip install[^\n`@]*[ \"']jmmpp(\[\w+\])?(?![\w\[/]| ?@)"
        assert not re.search(by_name, path.read_text()), path
