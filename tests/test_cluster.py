import re
from pathlib import Path

import pytest

import nbart
from nbart.cluster import cluster_text
from nbart.crypto.keys import SecretKey
from nbart.model.terms import Member


def wrapped_keys(text):
    return re.sub(r"(nbart1-\w+-.{30})", "\\1\n", text)


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "big-endian UTF-16": lambda text: text.encode("utf-16-be"),
    "Windows code page": lambda text: f"# Zürich \u2013 café\n{text}".encode("cp1252"),
    "Japanese code page": lambda text: f"# 表示\n{text}".encode("cp932"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "spaces round lines": lambda text: text.replace("\n", " \t\n  ").encode(),
    "spaces in quotes": lambda text: re.sub(r'"(.*?)"', r'" \1 "', text).encode(),
    "no-break spaces": lambda text: text.replace(" = ", "\u00a0=\u00a0").encode(),
    "typographic quotes": lambda text: re.sub(r'"(.*?)"', "\u201c\\1\u201d", text).encode(),
    "quoted numbers": lambda text: re.sub(r"= (\d+)", r'= "\1"', text).encode(),
    "no tcp://": lambda text: text.replace("tcp://", "").encode(),
    "a code fence": lambda text: f"```toml\n{text}```\n".encode(),
    "folded keys": lambda text: wrapped_keys(text).encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_cluster_and_key_files_read_the_same_however_they_were_saved(lab, save):
    clean = lab.terms()
    for path in (lab.path, lab.folder / "keys" / "p0.key_secret"):
        path.write_bytes(save(path.read_text()))
    assert lab.terms() == clean
    assert lab.node("p0").member == clean.producers[0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            "faulty_producers",
            "faulty_producer",
            "[terms]: there is no key 'faulty_producer'. Did you mean faulty_producers?",
        ),
        ("faulty_consumers", "Faulty-Consumers", "Did you mean faulty_consumers?"),
        ("[terms]", "[term]", "Did you mean terms?"),
        (
            "[nodes.p0]\nendpoint",
            "[nodes.p0]\nendpiont",
            "[nodes.p0]: there is no key 'endpiont'. Did you mean endpoint?",
        ),
        ("[nodes.p0]", "[nodes.p0.lab]", 'needs quotes, as in [nodes."p0.lab"]'),
        (
            "faulty_producers = 1",
            'faulty_producers = "one"',
            "faulty_producers must be a whole number",
        ),
        (
            "faulty_producers = 1",
            'faulty_producers = "1.000"',
            "faulty_producers must be a whole number",
        ),
        (
            "faulty_producers = 1",
            "faulty_producers = true",
            "faulty_producers must be a whole number",
        ),
        (
            "faulty_producers = 1",
            "faulty_producers = 2",
            "3 producers cannot tolerate 2 faulty ones",
        ),
        ("faulty_producers = 1", "", "[terms] lacks faulty_producers"),
        ("faulty_producers = 1", "faulty_producers =", "not valid TOML"),
        ('["c0", "c1"]', '"c0, c1"', "consumers must be a list of names"),
        ('"c1"]', '"c11"]', "there is no node 'c11'. Did you mean c1?"),
        ("nbart1-public-", "nbart1-public-A", "[nodes.p0]: the key is cut short or mistyped"),
        ("nbart1-public-", "nbart2-public-", "Upgrade nbart"),
        ("format = 1", "format = 2", "Upgrade nbart"),
        ("format = 1", "", "must start with `format = 1`"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(lab, old, new, cause):
    lab.edit(old, new)
    with pytest.raises(nbart.UsageError) as raised:
        lab.terms()
    assert cause in str(raised.value)
    assert str(raised.value).count(str(lab.path)) == 1


def test_keywords_override_the_terms_and_are_checked_too(lab):
    terms = lab.terms(consumers=["c1"], faulty_consumers=0, blocks=1)
    assert ([c.name for c in terms.consumers], terms.blocks) == (["c1"], 1)
    with pytest.raises(nbart.UsageError, match="Did you mean blocks"):
        lab.terms(block=1)


def test_two_nodes_that_must_talk_cannot_both_lack_an_endpoint(lab):
    lab.move("p0", None)
    lab.move("p1", None)
    assert lab.terms().producers[0].endpoint is None
    lab.move("c1", None)
    with pytest.raises(nbart.UsageError, match="producer p0 and consumer c1 must talk"):
        lab.terms()


def test_the_example_cluster_files_load():
    paths = sorted(Path(__file__).parents[1].glob("configs/*.toml"))
    assert [len(nbart.Cluster.load(path).terms("t").producers) for path in paths] == [5, 3]


@pytest.mark.parametrize(
    "owner",
    [
        "lab 7",
        'a "b" \\ c',
        "Zo\xeb \u201clab\u201d \U0001f989",
        "two\nlines\x00\x7f",
        "nbart1-not a key",
        "```",
    ],
)
def test_any_text_is_an_owner_and_reads_back_as_it_was(tmp_path, owner):
    members = [Member(name, None, str(SecretKey.generate().public)) for name in ("a", "b", "c")]
    path = tmp_path / "cluster.toml"
    path.write_text(cluster_text(members, {}, {"a": owner, "b": owner}))
    assert nbart.Cluster.load(path)._owners == {"a": owner, "b": owner}


def test_an_owner_that_is_not_text_is_refused_with_its_node(tmp_path):
    path = tmp_path / "cluster.toml"
    path.write_text(f'format = 1\n[nodes.a]\nkey = "{SecretKey.generate().public}"\nowner = 7\n')
    with pytest.raises(nbart.UsageError, match=r"\[nodes.a\]: owner must be text"):
        nbart.Cluster.load(path)
