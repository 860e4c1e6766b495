import json
import re
import shutil

import pytest

import bcnmesh
from command_line import DATA, TRIO, free_ports, query


def test_version(cli):
    assert cli("--version").stdout == f"bcnmesh {bcnmesh.__version__}\n"


def test_check_gives_the_papers_constants(cli):
    found = json.loads(cli("check", "paper", "--json").stdout)
    assert found["variables"] == ["x1", "x2", "x3"]
    assert found["ergodic"] is True
    assert found["algebraic_connectivity"] == pytest.approx(0.26742596, abs=1e-8)
    assert found["max_step_size"] == pytest.approx(0.408163, abs=1e-6)
    assert found["stationary"][::7] == pytest.approx([0.688504, 0.00551031], rel=1e-5)
    assert found["paper_radius"][::7] == pytest.approx([0.015698, 0.0002678], rel=1e-4)


def test_check_warns_in_plain_words_and_passes(cli):
    text = TRIO.replace("0.9, 0.2], [0.1, 0.8", "0, 1], [1, 0")
    scenario = cli.write("t.toml", text.replace('topology = "line"', 'links = [["a", "b"]]'))
    said = cli("check", scenario).stdout
    for words in ("graph is not connected", "chain is not ergodic", "is allowed"):
        assert words in said
    as_json = cli("check", scenario, "--json")
    assert json.loads(as_json.stdout)["ergodic"] is False
    assert "not connected" in as_json.stderr


def test_check_reads_observations(cli):
    said = cli("check", "paper", "--observations", DATA / "paper-observations.csv").stdout
    assert "ends at step 60" in said


@pytest.mark.parametrize(
    ("flags", "written"),
    [([], "p53.toml"), (["--out", "new"], "new/p53.toml"), (["--out", "a/b.toml"], "a/b.toml")],
)
def test_init_copies_an_example_with_its_rules(cli, flags, written):
    assert cli("init", "p53", *flags).stdout == f"{written}\n"
    copy = bcnmesh.load_scenario(cli.folder / written)
    assert copy.fingerprint == bcnmesh.load_scenario("p53").fingerprint
    assert "already exists" in cli.refusal("init", "p53", *flags)


def test_an_example_that_hides_its_copy_is_pointed_out_once(cli):
    note = "note: paper is the bundled example; for the file here, give paper.toml"
    assert note not in cli("check", "paper").stderr
    cli("init", "paper")
    assert note not in cli("check", "paper.toml").stderr
    assert cli("run", "paper", "--steps", 1).stderr.count(note) == 1
    nobody_up = cli("status", "paper", "--base-port", free_ports(7), "--wait", 0.1, status=1)
    assert nobody_up.stderr.count(note) == 1


def test_init_spares_an_edited_rule_file(cli):
    cli.write("p53.bnet", "mine, !mine")
    assert "p53.bnet: already exists" in cli.refusal("init", "p53")


def test_init_round_a_model_names_its_inputs_and_runs(cli):
    cli.write("my model.txt", "a = not b\nb = a and signl\n")
    said = cli("init", "--rules", "my model.txt", "--sensors", 2, "--out", "work")
    assert "signl" in said.stderr
    assert "signl" in cli("run", "work/my model.toml", "--steps", 4, "--out", "r").stderr
    assert len(cli.rows("r")) == 8


def test_init_then_run_on_each_published_model(cli, published):
    ran = 0
    for entry in (published / "models" / "MANIFEST.tsv").read_text().splitlines()[1:]:
        name, *_, ruled, inputs = entry.split("\t")[:7]
        if "multivalued" in name or int(ruled) + int(inputs) > 22:
            continue
        shutil.copy(published / "models" / name, cli.folder)
        scenario = cli("init", "--rules", name, "--sensors", 2, "--out", f"{ran}.toml").stdout
        cli("run", scenario.strip(), "--steps", 2, "--out", ran)
        assert query(cli.folder / str(ran), "SELECT count(*) FROM estimates") == [(4,)]
        ran += 1
    assert ran >= 16


def test_check_suggests_links_as_text_and_under_an_added_key(cli):
    scenario = cli.write("trio.toml", TRIO)
    said = cli("check", scenario, "--suggest-links", 2).stdout
    assert "at weight 0.5" in said
    assert re.search(r"a - c +1\.5 ", said)
    assert "lacks only 1 link" in said
    found = json.loads(cli("check", scenario, "--suggest-links", 1, "--json").stdout)
    (link,) = found.pop("suggested_links")["links"]
    assert (link["between"], link["algebraic_connectivity"]) == (["a", "c"], pytest.approx(1.5))
    assert found == json.loads(cli("check", scenario, "--json").stdout)
    assert "--suggest-links: must be 1 or more" in cli.refusal(
        "check", scenario, "--suggest-links", 0
    )
