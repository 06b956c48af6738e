import os
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from made_results import ODD_NAMES, made_calibration, without_mic

from micmap.records import Arrivals, Calibration, ClockJump, Distance
from micmap.report import calibration_report
from micmap.report.checks import repeat_command, tape_checks
from micmap.report.drawing import REJECTED, Lines
from micmap.report.residuals import draw_residuals
from micmap.report.timeline import lanes

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    """The tags, the addresses, and the text of each section."""

    def __init__(self, result):
        super().__init__()
        self.tags, self.addresses, self.sections = [], [], {None: []}
        self.feed(calibration_report(result)[1])

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]
        if tag == "section":
            self.sections[dict(attributes)["id"]] = []

    def handle_data(self, data):
        if self.lasttag not in ("script", "style"):
            next(reversed(self.sections.values())).append(data.strip())

    def text(self, section):
        return " ".join(self.sections[section])


def test_the_page_has_every_part_in_order_and_fetches_nothing():
    result = made_calibration(
        verdict="weak",
        reasons=["Add about 8 claps."],
        warnings=["dev03 is silent"],
        notes=["Scale follows the speed of sound."],
        clock_jumps=[ClockJump("dev02", 12.0, -0.004)],
    )
    page = Page(without_mic(result, 2))
    parts = [
        "verdict",
        "geometry",
        "timelines",
        "residuals",
        "clocks",
        "positions",
        "tape",
        "settings",
    ]
    assert list(page.sections)[1:] == parts
    for text in ["Verdict: weak", *result.reasons, *result.warnings, *result.notes, "7 of 8"]:
        assert text in page.text("verdict")
    assert re.search(r"magnified \d+ times for microphones", page.text("geometry"))
    assert "dev02 jumps by −4.000 ms" in page.text("clocks")
    assert f"{result.mic_positions[1, 0]:.3f}" in page.sections["positions"]
    assert "not placed" in page.sections["positions"]
    assert all(address.startswith(("#", "data:")) for address in page.addresses)


def test_users_text_stays_text():
    names = [*ODD_NAMES, "</script><i>", "{{ 1 + 1 }}"]
    page = Page(
        made_calibration(names=names, warnings=["<i>"], inputs=["<i>"], settings={"a": "<i>"})
    )
    assert not {"b", "i"} & set(page.tags)
    assert page.tags.count("script") == 2
    for section in ("geometry", "timelines", "residuals", "clocks", "positions"):
        assert set(names) <= set(page.sections[section])


@pytest.mark.parametrize(
    "times", [made_calibration().arrivals.times, np.empty((0, 8)), np.full((3, 8), np.nan)]
)
@pytest.mark.parametrize("from_audio", [True, False])
def test_a_failed_run_has_a_page_too(times, from_audio):
    scene = made_calibration()
    failed = Calibration.failed(Arrivals.from_times(times, scene.mic_names), 343.0, ["Clap more."])
    page = Page(replace(failed, devices=scene.devices * from_audio))
    assert "Verdict: failed" in page.text("verdict") and "Clap more." in page.text("verdict")
    assert ("dev08" in page.sections["timelines"]) == (from_audio or np.isfinite(times).any())
    assert "tape" not in page.sections


@pytest.mark.parametrize("covariance", [0, np.nan, np.inf, 1e12])
@pytest.mark.parametrize("layout", [(1, 1, 1), (1, 1, 0), (1, 0, 0), (0, 0, 0)])
def test_degenerate_results_draw_without_a_stray_nan(covariance, layout):
    result = made_calibration(5, 4)
    for points in (result.mic_positions, result.source_positions):
        points *= layout
    result.mic_covariances[:] = np.diag([covariance] * 3)
    html = re.sub(r"base64,[^\"]*", "", calibration_report(result)[1])
    assert not re.search(r"(?<![a-z])(nan|inf|infinity)(?![a-z])", html, re.IGNORECASE)


@pytest.mark.parametrize("fitted", [True, False])
def test_timelines_are_aligned_with_or_without_a_fit(fitted):
    scene = made_calibration()
    failed = replace(Calibration.failed(scene.arrivals, 343.0, []), devices=scene.devices)
    for lane, offset in zip(lanes(scene if fitted else failed), scene.clock_offsets, strict=True):
        assert np.nanmax(np.abs(lane.times - scene.emission_times)) < 0.05
        assert lane.span == pytest.approx((-offset, 40 - offset), abs=0.03)


def test_each_rejected_arrival_gets_a_cross():
    result = made_calibration()
    marks = next(
        s for s in draw_residuals(result).shapes if isinstance(s, Lines) and s.colour == REJECTED
    )
    assert len(marks.points) == 2 * (np.isfinite(result.residuals) & ~result.used).sum() > 0


def test_tape_checks_start_with_the_longest_and_use_many_microphones():
    result = without_mic(made_calibration(12), 0)
    points = dict(zip(result.mic_names[1:], result.mic_positions[1:], strict=True))
    checks = tape_checks(result)
    for check in checks:
        assert check.metres == pytest.approx(
            np.linalg.norm(points[check.first] - points[check.second])
        )
    longest = max(np.linalg.norm(a - b) for a in points.values() for b in points.values())
    assert checks[0].metres == pytest.approx(longest)
    assert len({name for check in checks for name in check[:2]}) == 10


def test_the_command_repeats_the_settings():
    settings = {
        "speed_of_sound": None,
        "temperature": 0.0,
        "planar": False,
        "shared_clock": True,
        "anchors": "my anchors.csv",
        "distances": [Distance("a", "b", 1.0)],
    }
    command, lacking = repeat_command(
        made_calibration(inputs=["día 1", "my anchors.csv"], settings=settings)
    )
    assert shlex.split(command)[2:-2] == [
        "día 1",
        "--temperature",
        "0.0",
        "--shared-clock",
        "--anchors",
        "my anchors.csv",
    ]
    assert lacking == ["distances"]


PROBE = """<script>
const before = canvas.toDataURL();
canvas.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowLeft" }));
const names = [...document.querySelectorAll("#geometry text[paint-order]")];
const boxes = names.map((name) => name.getBoundingClientRect());
const touch = (a, b) =>
  a !== b && a.left < b.right - 2 && b.left < a.right - 2 &&
  a.top < b.bottom - 3 && b.top < a.bottom - 3;
document.title = JSON.stringify([
  canvas.toDataURL() !== before,
  names.length,
  boxes.filter((a) => boxes.some((b) => touch(a, b))).length,
  document.documentElement.scrollWidth <= innerWidth,
]);
</script>"""


@pytest.mark.parametrize("mics", [8, 48])
def test_in_a_browser_the_view_turns_and_no_names_collide(tmp_path, mics):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("needs Chromium on the PATH")
    page = tmp_path / "report.html"
    page.write_text(calibration_report(made_calibration(mics, 60))[1] + PROBE, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--window-size=1200,900"]
    flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    flags += ["--disable-quic", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium will not start as root with its sandbox.
    done = subprocess.run(
        [browser, *flags, page.as_uri()], capture_output=True, timeout=120, check=True
    )
    assert f"<title>[true,{2 * mics},0,true]</title>" in done.stdout.decode()
