"""The compile cache can never change an answer or stop a fit. One small kernel stands for all."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dar

CALL = """
import numpy as np
from dar.kernels.products import correlate
for dtype in {}:
    columns, chosen = np.full((1, 3), 2, dtype), np.zeros(1, np.int64)
    print(correlate(columns, chosen, np.ones(3, dtype), 0).item())
"""


def run(cache, dtypes=("f4", "f8"), before="", **environment):
    """Checks the answers, and returns what was said."""
    done = subprocess.run(
        [sys.executable, "-c", before + CALL.format(dtypes)],
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)} | environment,
        cwd=cache,
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["6.0"] * len(dtypes), done.stderr
    return done.stderr


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    assert "compiling" in run(folder)
    return folder


@pytest.fixture
def cache(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "cache")


def test_each_signature_has_its_own_files_and_is_reused(cache):
    assert len(list(cache.rglob("*.nbi"))) == len(list(cache.rglob("*.1.nbc"))) == 2
    assert run(cache, ("f8", "f4")) == ""


@pytest.mark.parametrize("damage", ["swapped", "one byte", "empty index"])
def test_a_damaged_entry_is_compiled_anew_and_mended(cache, damage):
    first, second = cache.rglob("*.nbi" if damage == "empty index" else "*.nbc")
    content = bytearray(first.read_bytes())
    content[len(content) // 3] ^= 0xFF
    first.write_bytes(
        {"swapped": second.read_bytes(), "one byte": content, "empty index": b""}[damage]
    )
    assert "compiling" in run(cache)
    assert run(cache) == ""


def test_another_release_of_numba_does_not_share_entries(cache):
    assert "compiling" in run(cache, ("f8",), before="import numba; numba.__version__ += '+1'")
    assert run(cache) == ""


def test_a_full_disk_costs_only_a_compilation(tmp_path):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))"
    assert "NUMBA_CACHE_DIR" in run(tmp_path, ("f8",), before=limit)
    assert "NUMBA_CACHE_DIR" not in run(tmp_path, ("f8",))


def test_a_zipped_installation_works(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dar.__file__).parent, tmp_path / "tree" / "dar", ignore=ignored)
    archive = shutil.make_archive(tmp_path / "site", "zip", tmp_path / "tree")
    check = "import dar; assert '.zip' in dar.__file__"
    homes = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    assert "compiling" in run(tmp_path, ("f8",), before=check, PYTHONPATH=archive, **homes)
