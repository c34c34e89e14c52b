import pytest

from poml.cli.words import for_hydra


@pytest.mark.parametrize(
    "word",
    [
        "policy.table=[0,0,1],[1,1,0]",
        "policy.table={0:1,1:0}",
        "policy.action=0,1",
        "seed=range(3)",
        "solver.ridge=tag(log,interval(0.1,1))",
        "data.path=choice(a.csv,b.csv)",
        "data.path='a b.csv'",
        "data.seed=${seed}",
        "env.weights=null",
        "policies={a:{kind:function,function:'rule:a'}}",
        "~proxy.skip",
    ],
)
def test_hydras_own_grammar_is_left_alone(word):
    assert for_hydra(["-m", word]) == ["-m", word]
    assert for_hydra(["experiment=suite", word])[1] == word


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        ("data.action=dose(mg)", "data.action='dose(mg)'"),
        ("policy.action=1_2", "policy.action='1_2'"),
        ("data.proxies=[a,l'un,b c]", r"data.proxies=[a,'l\'un',b c]"),
        ("data.delimiter=;", "data.delimiter=';'"),
        ("data.path=a,b.csv", "data.path='a,b.csv'"),
    ],
)
def test_what_hydra_would_refuse_or_misread_is_quoted_once(word, quoted):
    assert for_hydra([word]) == for_hydra([quoted]) == [quoted]
