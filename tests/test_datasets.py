import functools
import hashlib
import http.server
import threading

import pooch
import pytest

import mixprobit as mp
from mixprobit import datasets

CONTENT = b"a\tb\n1\t2\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server with a stand-in for the file, and an empty cache."""
    (tmp_path / "served.csv").write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.delenv("MIXPROBIT_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setattr(datasets, "_SALAMANDER_URL", f"http://127.0.0.1:{running.server_port}/served.csv")
        monkeypatch.setattr(datasets, "_SALAMANDER_SHA256", hashlib.sha256(CONTENT).hexdigest())
        yield tmp_path / "served.csv"
        running.shutdown()


def test_the_download_is_cached(server):
    assert datasets.salamander().to_dict("list") == {"a": [1], "b": [2]}
    server.unlink()
    assert datasets.salamander().shape == datasets.salamander(download=False).shape == (1, 2)


def test_a_corrupt_or_absent_download_is_refused(server):
    server.write_bytes(b"other")
    with pytest.raises(mp.InputError, match="checksum"):
        datasets.salamander()
    server.unlink()
    with pytest.raises(FileNotFoundError, match="MIXPROBIT_DATA"):
        datasets.salamander()


def test_a_local_copy_is_checked_too(tmp_path, monkeypatch):
    monkeypatch.setenv("MIXPROBIT_DATA", str(tmp_path))
    (tmp_path / "salam.csv").write_bytes(CONTENT)
    with pytest.raises(mp.InputError, match="checksum"):
        datasets.salamander()


def test_the_real_file(salamander):
    assert salamander.shape == (360, 5)


@pytest.mark.parametrize(
    ("name", "rows"), [("toenail", 1908), ("cbpp", 56), ("wine", 72), ("cracker", 3292), ("verbagg", 7584)]
)
def test_bundled_sets(name, rows):
    assert len(getattr(datasets, name)()) == rows
