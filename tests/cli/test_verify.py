import json

import pytest

from nbart.model.records import Certified
from nbart.store.certificates import save_certificate
from tests.audit.commands import nbart
from tests.audit.runs import Site, records_of, run


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, run(p1="silent"))


def test_a_closing_certificate_passes_and_prints_its_verdict(site):
    result = nbart("verify", site.cluster, site.certificate(), "--json")
    assert result.exit_code == 0
    assert (
        json.loads(result.stdout).items() >= run(p1="silent").observer.certificate.verdict().items()
    )
    assert (
        "valid, and signed by observer" in nbart("verify", site.cluster, site.certificate()).stdout
    )


def test_an_interim_certificate_is_not_finished(site):
    interim = next(r for r in records_of(run(p1="silent")) if isinstance(r, Certified))
    save_certificate(site.certificate(), interim.certificate)
    result = nbart("verify", site.cluster, site.certificate())
    assert (result.exit_code, "still open" in result.stdout) == (3, True)


def test_a_changed_certificate_fails_and_prints_no_verdict(site):
    document = json.loads(site.certificate().read_text())
    document["certified_producers"].append("p1")
    site.certificate().write_text(json.dumps(document))
    result = nbart("verify", site.cluster, site.certificate(), "--json")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "is not valid: the certificate is not what observer signed" in result.stderr


def test_only_a_named_observer_is_trusted(site):
    site.cluster.write_text(site.cluster.read_text().replace('= "observer"', '= "c0"'))
    words = "verify", site.cluster, site.certificate()
    assert (nbart(*words).exit_code, nbart(*words, "--observer", "observer").exit_code) == (1, 0)


def test_a_file_that_is_no_certificate_is_bad_usage(site):
    for path in (site.log(), site.cluster, site.state, site.folder / "typo"):
        result = nbart("verify", site.cluster, path)
        assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
        assert str(path) in result.stderr
