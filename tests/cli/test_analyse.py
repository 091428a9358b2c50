def test_analyse_prints_every_answer(command):
    status, out, err = command("analyse sis --set sigma=0.5 --set tau=4")
    assert (status, err) == (0, "")
    rows = [line.split() for line in out.splitlines()]
    assert rows[:2] == [["R0:", "2"], ["Growth", "rate:", "0.25"]]
    assert ["leading", "root", "0.25", "-0.25"] in rows and rows[-1] == ["I", "500,000"]


def test_analyse_says_why_a_question_has_no_answer(command):
    line = "analyse sir --set gamma=0.01 --set 'sigma=0.5+0.1*sin(t)'"
    status, out, _ = command(line)
    assert status == 0 and "R0 over the period of 6.28319: 3.27103" in out and "Formula" not in out
    assert out.count("no answer") == 2 and "keeps changing" in out and "--at" in out
    held = command(f"{line} --at 3")[1]
    assert "R0 at t = 3: 3.36335" in held and "endemic, stable" in held
    status, out, err = command(f"{line} --at -1")
    assert (status, out) == (1, "") and "not a time" in err


def test_analyse_prints_the_formula_and_the_elasticities_where_it_can(command):
    lines = command("analyse sir --set gamma=0.25 --set tau=4")[1].splitlines()
    assert lines[2:4] == ["Formula for R0: sigma*tau/(gamma*tau + 1)", "Elasticities of R0:"]
    assert [line.split() for line in lines[6:9]] == [
        ["sigma", "1"],
        ["tau", "0.5"],
        ["gamma", "-0.5"],
    ]
    later = command("analyse sir --set tau=4 --set sigma=low*t+0.1 --set low=0.1 --at 3")[1]
    assert ["low", "0.75"] in [line.split() for line in later.splitlines()]
    assert "Elasticities" not in command("analyse ml_sir --set gamma=0")[1]


def test_analyse_tells_the_r0_of_the_start_from_that_of_the_equilibrium(command, tmp_path):
    (tmp_path / "waning.py").write_text(
        "from tests.analysis import graphs as g\n"
        "edges = g.infection('S', 'I', 0.002, I=1), g.move('I', 'R', 0.1), g.move('R', 'S', 0.1)\n"
        "model = g.model({'S': 24, 'I': 1, 'R': 75}, *edges)\n"
    )
    out = command(f"analyse {tmp_path / 'waning.py'}")[1]
    assert out.startswith("R0: 0.5 at the start, and 2 at the disease-free equilibrium")
