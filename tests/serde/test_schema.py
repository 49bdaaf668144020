"""Stored names are those of `serde/schemas/`, whatever the code calls things."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, is_dataclass

import msgspec
import pytest

from nncusum_stream import __version__
from nncusum_stream.serde.codec import unpack
from nncusum_stream.serde.schema import record_types
from nncusum_stream.serde.trees import _stored_fields, to_tree
from tests.detection.helpers import profile_of
from tests.serde.schema import SNAPSHOT, class_of, schema
from tests.services.support.rig import COMMAND, ROOT


def test_the_schema_is_that_of_its_format_version():
    advice = "what is stored has changed: see 'Changing what is stored' in CONTRIBUTING.md"
    assert schema() == json.loads(SNAPSHOT.read_text()), advice


@pytest.mark.parametrize("record_type", record_types().values(), ids=record_types())
def test_a_class_has_just_the_fields_that_are_declared(record_type):
    kind, declared = class_of(record_type), record_type.stored_names
    if issubclass(kind, msgspec.Struct):
        assert kind.__struct_fields__ == tuple(declared)
        is_list = kind.__struct_config__.array_like
        assert is_list or kind.__struct_encode_fields__ == tuple(declared.values())
    else:
        assert _stored_fields(kind) == declared
        assert is_dataclass(kind) or kind._fields == tuple(declared)  # stored by position


def test_the_names_that_are_written_by_hand_are_declared():
    def declared(name):
        return {*record_types()[name].stored_names.values(), *record_types()[name].written_by_hand}

    profile = unpack("profile", profile_of().to_bytes())
    detector = unpack("detector", profile_of().detector().to_bytes())
    assert profile.keys() == declared("profile")
    assert profile["checks"].keys() == declared("ensemble")
    assert detector.keys() | detector["state"].keys() == declared("detector")


def test_a_class_that_is_not_declared_cannot_be_stored():
    @dataclass
    class Undeclared:
        count: int

    with pytest.raises(TypeError, match=r"does not declare .*Undeclared"):
        to_tree(Undeclared(1))


def test_renaming_a_class_and_its_fields_changes_no_stored_byte(tmp_path):
    script = """
from nncusum_stream.serde.codec import pack
from nncusum_stream.serde.trees import to_tree
from nncusum_stream.store.values import dump
from pkgutil import resolve_name
kind = resolve_name("nncusum_stream.detection.fitting.parameters:{}")
parameters = kind(1, 2, "m", [], 0, 0, {{}}, {{}}, None)
reply = resolve_name("nncusum_stream.store.requests:Reply")("text", True)
print(pack("recipe", to_tree(parameters)), dump(reply))
"""

    def stored(name):
        command = [sys.executable, "-c", script.format(name)]
        env = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output(command, cwd=tmp_path, env=env)

    def edit(file, *replacements):
        text = (package / file).read_text()
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (package / file).write_text(text)

    package = tmp_path / "nncusum_stream"
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
    before = stored("CalibrationParameters")
    edit(
        "detection/fitting/parameters.py",
        ("class CalibrationParameters", "class Plan"),
        ("    arl:", "    run_length:"),
    )
    edit("store/requests.py", ("is_refusal", "was_refused"))
    edit(
        "serde/schemas/fitting.toml",
        ("parameters.CalibrationParameters", "parameters.Plan"),
        ('"arl seed', '"arl=run_length seed'),
    )
    edit("serde/schemas/store.toml", ("is_refusal", "is_refusal=was_refused"))
    assert stored("Plan") == before


def test_the_command_the_package_and_the_changelog_have_one_version():
    printed = subprocess.check_output([*COMMAND, "--version"], text=True).strip()
    newest = re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1]
    assert printed == __version__ == newest
