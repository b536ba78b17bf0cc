"""Visits and templates are never subjects."""

import os
import shutil

import pytest

from morpho.io.pipelines.discovery import discover
from morpho.io.pipelines.visits import likely_visits, split_names
from tests.io import folders


def named(source):
    return [(scan.subject, scan.visit) for scan in discover(source).scans]


def subjects_folder(root, *names):
    folders.freesurfer(root, names, level=0, parts=["left"])
    return root


@pytest.mark.parametrize(
    "expected",
    [
        {"sub-01_ses-M06": ("sub-01", "ses-M06"), "sub-01_ses-M12_T1w": ("sub-01", "ses-M12")},
        {"002_S_0295_ses-1": ("002_S_0295", "ses-1"), "002_S_0295": ("002_S_0295", "")},
        {"sub-7_acq-fast_T1w": ("sub-7", ""), "sub-8_ses-a_run-1": ("sub-8", "ses-a")},
        {
            "sub-1_ses-a_run-1": ("sub-1", "ses-a_run-1"),
            "sub-1_ses-a_run-2": ("sub-1", "ses-a_run-2"),
        },
        {"sub-site_12": ("sub-site_12", ""), "moses-1": ("moses-1", "")},
    ],
)
def test_names_in_the_manner_of_bids_are_taken_apart(expected):
    assert split_names(expected) == expected


def test_endings_that_suggest_visits():
    ids = ["a_tp1", "a_tp2", "b", "b-followup", "OAS2_1_MR1", "OAS2_1_MR2", "c_V1", "d_1", "d_2"]
    assert likely_visits(ids) == [ids[:2], ids[2:4], ids[4:6]]
    assert likely_visits([f"study_V{i:03}" for i in range(40)]) == []


def test_a_folder_beside_its_sessions_is_their_template(tmp_path):
    root = subjects_folder(tmp_path, "sub-1", "sub-1_ses-a", "sub-1_ses-b", "sub-2")
    assert named(root) == [("sub-1", "ses-a"), ("sub-1", "ses-b"), ("sub-2", "")]
    assert "template" in dict(discover(root).skipped)["sub-1"]


def test_fastsurfers_template_lists_its_visits(tmp_path):
    root = subjects_folder(tmp_path, "x", "I100", "I200", "y", "I300")
    (root / "x/base-tps.fastsurfer").write_bytes(b"I100\r\nI200\r\nlost\r\n")
    (root / "y/base-tps.fastsurfer").write_text("I300")
    expected = [("x", "I100"), ("x", "I200"), ("y", "I300")]
    assert named(root) == expected
    assert named(root / "I200") == [("x", "I200")]
    assert named(root / "x") == []
    os.symlink("I100", root / "I100.long.x")  # as its script for FreeSurfer's tools does
    assert named(root) == expected


def test_a_base_without_longitudinal_runs_still_links_its_time_points(tmp_path):
    root = subjects_folder(tmp_path, "base", "first", "second", "other")
    (root / "base/base-tps").write_text("first\nsecond\n")
    assert named(root) == [("base", "first"), ("other", ""), ("base", "second")]


def test_a_time_point_under_two_bases_counts_once(tmp_path):
    runs = ["a1.long.old", "a2.long.old", "a1.long.new", "a2.long.new", "a3.long.new"]
    root = subjects_folder(tmp_path, *runs)
    assert named(root) == [("new", "a1"), ("new", "a2"), ("new", "a3")]
    shutil.rmtree(root / "a1.long.new")
    found = discover(root)
    assert (found.scans, len(found.broken)) == ([], 4)
    assert "new and old share a time point" in found.broken[0][1]


def test_everyone_may_have_a_tp1_where_runs_were_gathered(tmp_path):
    root = subjects_folder(tmp_path, "tp1.long.ann", "tp1.long.bob")
    assert named(root) == [("ann", "tp1"), ("bob", "tp1")]


@pytest.mark.parametrize(
    ("stems", "expected"),
    [
        (
            ["7_a", "7_b", "7_a.long.T", "7_b.long.T", "7.long.T", "8_a.long.T", "8.long.T"],
            [("7", "7_a"), ("7", "7_b"), ("8", "8_a")],
        ),
        (["p", "q", "p.long.T", "q.long.T", "ann.long.T"], [("ann", "p"), ("ann", "q")]),
        (["HCD1_V1_MR.long.x", "HCD1_V2_MR.long.x"], [("HCD1", "V1"), ("HCD1", "V2")]),
        (["sub-1_ses-1", "sub-1_ses-2"], [("sub-1", "ses-1"), ("sub-1", "ses-2")]),
    ],
)
def test_hcp_runs_are_their_subjects_visits(tmp_path, stems, expected):
    folders.hcp(tmp_path, stems, level=0)
    assert named(tmp_path) == expected


def test_cat12s_average_is_no_scan_and_lends_its_mesh_to_its_visits(tmp_path):
    folders.cat12(tmp_path, ["avg_a1", "ra1", "ra2", "a1"], level=0)
    folders.cat12(tmp_path, ["avg_b1", "rb1", "rb2"], level=1)
    folders.cat12(tmp_path, ["robert", "rsub-9_ses-2_T1w"], level=2)
    visits = [("a1", "a1"), ("a1", "a2"), ("b1", "b1"), ("b1", "b2")]
    assert named(tmp_path) == [*visits, ("robert", ""), ("sub-9", "ses-2")]
