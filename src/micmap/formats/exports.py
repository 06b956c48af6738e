"""Microphone geometries in the formats of acoular, ODAS and HARK."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from micmap.records import Array

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class MicArray(NamedTuple):
    """Placed microphones, in channel order."""

    names: list[str]
    positions: Array
    covariances: Array


def acoular_xml(array: MicArray) -> str:
    """What `acoular.MicGeom(file=...)` reads."""
    root = Element("MicArray", name="micmap")
    for name, position in zip(array.names, array.positions, strict=True):
        SubElement(root, "pos", {"Name": _NOT_IN_XML.sub("\ufffd", name), **_axes(position)})
    return _xml(root)


def hark_xml(array: MicArray) -> str:
    """HARK's position file. It has no place for names: `id` is the channel, from 0."""
    root = Element("hark_xml", version="1.3")
    positions = SubElement(root, "positions", type="microphone", coordinate="cartesian")
    for channel, position in enumerate(array.positions):
        SubElement(positions, "position", {**_axes(position), "id": str(channel), "path": ""})
    return _xml(root)


def odas_config(array: MicArray) -> str:
    """The `mics` list of an ODAS configuration's `general` group, in libconfig's syntax."""
    entries = [
        f"    # {json.dumps(name)}\n"
        "    {\n"
        f"        mu = {_floats(position, 'z.6f')};\n"
        f"        sigma2 = {_floats(np.nan_to_num(covariance, posinf=0, neginf=0).flat, 'z.4e')};\n"
        "        direction = ( 0.0, 0.0, 1.0 );\n"
        "        angle = ( 180.0, 180.0 );\n"  # Full gain up to 180°: omnidirectional.
        "    }"
        for name, position, covariance in zip(*array, strict=True)
    ]
    return "mics = (\n" + ",\n".join(entries) + "\n);\n"


def _axes(position: Array) -> dict[str, str]:
    return {axis: f"{value:z.6f}" for axis, value in zip("xyz", position, strict=True)}


def _xml(root: Element) -> str:
    indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, encoding="unicode")}\n'


def _floats(values: Iterable[float], form: str) -> str:
    """libconfig takes a number without a decimal point for an integer, and ODAS wants floats."""
    return "( " + ", ".join(format(value, form) for value in values) + " )"
