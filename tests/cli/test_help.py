"""Every `--help` explains its flags and its terms, and shows an example that can be typed."""

import argparse
import re
import shlex

import pytest

from jaxbandit.cli import main, parser
from tests.test_package import commands

COMMANDS = {command.prog: command for command in commands(parser())}


def terms_of(name):
    return re.findall(r"^  (\S.*?)  ", COMMANDS[name].format_help().partition("\nterms:")[2], re.M)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_explains_every_argument_and_its_example_parses(name):
    command = COMMANDS[name]
    for action in command._actions:
        if not isinstance(action, argparse._SubParsersAction):
            assert len(action.help.split()) >= 4, action.dest
    text = command.format_help()
    assert text.isascii() and command.description in text
    example = text.partition("example:\n")[2].splitlines()[0].strip()
    assert example.startswith(name) and parser().parse_args(shlex.split(example)[1:]).handler


@pytest.mark.parametrize("columns", ["30", "80", "200"])
def test_help_defines_the_terms_that_it_and_its_definitions_use(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", columns)
    assert terms_of("jaxbandit live status") == ["arm", "discovery", "e-value", "ln e", "plate"]
    assert terms_of("jaxbandit live export") == ["arm", "request"]


def test_a_mistyped_command_points_to_its_own_help(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["live", "tell", "screen.db"])
    assert capsys.readouterr().err.endswith("ANSWERS (see jaxbandit live tell --help)\n")
