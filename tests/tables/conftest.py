"""Runs `jaxbandit describe`, and follows every suggestion that it makes."""

import json
import re
import shlex

import pytest

from jaxbandit.cli import main


def remedies(message):
    """The flags of each suggestion in a warning or a refusal."""
    found = re.search(r"give (--.*)", message)
    return re.split(r" or (?=--)", found[1]) if found else []


def means(described):
    return {arm["label"]: round(arm["mean"], 6) for arm in described["arms"]}


def said(described):
    return described if isinstance(described, str) else " ".join(described["reading"]["warnings"])


@pytest.fixture
def describe(capsys):
    """Gives the JSON for a path and some flags, or the refusal.

    It fails the test if any suggestion in the refusal or the warnings does not read the table.
    """

    def once(path, flags):
        status = main(["describe", str(path), *shlex.split(flags), "--json"])
        printed = capsys.readouterr()
        return printed.err.strip() if status else json.loads(printed.out)

    def run(path, flags=""):
        described = once(path, flags)
        messages = [described] if isinstance(described, str) else described["reading"]["warnings"]
        for remedy in (remedy for message in messages for remedy in remedies(message)):
            followed = once(path, f"{flags} {remedy}")
            assert not isinstance(followed, str), f"{remedy} was suggested, but: {followed}"
        return described

    return run


@pytest.fixture
def command(tmp_path, describe):
    """As `describe`, for the text of a table whose rows are set apart by " / "."""

    def run(table, flags=""):
        (path := tmp_path / "export.csv").write_text(table.replace(" / ", "\n") + "\n", "utf-8")
        return describe(path, flags)

    return run
