"""`nbart plan`"""

import json

import pytest
from click.testing import CliRunner

import nbart
from nbart.cli import main
from nbart.model.shape import Shape


def run(words):
    return CliRunner().invoke(main, words.split())


@pytest.mark.parametrize(
    ("f_p", "f_c", "x", "y"), [(0, 0, 0, 0), (1, 1, 1, 1), (1, 0, 3, 2), (3, 2, 1, 0)]
)
def test_the_cluster_is_the_smallest_that_withstands_the_coalition(f_p, f_c, x, y):
    faults = f"--faulty-producers {f_p} --faulty-consumers {f_c}"
    coalition = f"--coalition-producers {x} --coalition-consumers {y}"
    document = json.loads(run(f"plan {faults} {coalition} --json").stdout)
    producers, consumers = document["producers"], document["consumers"]
    Shape.of(producers, consumers, f_p, f_c).check_coalition(x, y)
    for fewer in ((producers - 1, consumers), (producers, consumers - 1)):
        with pytest.raises(nbart.UsageError):
            Shape.of(*fewer, f_p, f_c).check_coalition(x, y)


def test_the_printed_terms_load_in_a_cluster_file(tmp_path):
    printed = run("plan --coalition-producers 2 --coalition-consumers 1").stdout
    assert run(f"init {tmp_path} --producers 4 --consumers 3").exit_code == 0
    path = tmp_path / "cluster.toml"
    nodes = path.read_text().partition("[terms]")[0]
    path.write_text(nodes + printed[printed.index("[terms]") :])
    terms = nbart.Cluster.load(path).terms("t1")
    assert (len(terms.producers), len(terms.consumers), terms.blocks) == (4, 3, 3)
    assert (terms.coalition_producers, terms.coalition_consumers) == (2, 1)


def test_it_prints_each_nodes_load_the_time_and_the_comparison():
    text = run(
        "plan --producers 5 --consumers 3 --size 4GB --upload 80Mbit --download 1Gbit"
    ).stdout
    rows = {line.split()[0]: line.split()[1:] for line in text.splitlines() if line}
    assert rows["p0..p4"][:2] == ["3", "GB"]
    assert rows["c0..c2"][2:] == ["5", "GB"]
    assert "In all 15 GB" in text
    assert "5.0 min on the busiest link" in text
    assert "2 full copies for each consumer: 24 GB and 13.3 min, 1.60 times" in text


def test_it_warns_of_a_cluster_that_one_selfish_consumer_can_cheat():
    assert "One selfish consumer can gain" in run("plan").stdout
    assert "selfish" not in run("plan --coalition-consumers 1").stdout


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--upload 0", "the upload speed must be finite and above 0"),
        ("--download fast", "'fast' is not like"),
        ("--size 1e30", "the size must be from 0 to"),
        ("--faulty-producers -1", "faulty_producers must be a whole number"),
        ("--faulty-producers 200", "from 1 to 255 producers"),
        ("--producers 3 --coalition-producers 3", "Add 2 producers"),
    ],
)
def test_bad_input_names_its_cause_and_exits_2(options, cause):
    result = run(f"plan {options}")
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr
