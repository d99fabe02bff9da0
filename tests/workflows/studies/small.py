"""A study that is quick to compile and to run."""


def small_config(**changes):
    study = {
        "experiment": "estimates",
        "repetitions": 6,
        "model": "padoan",
        "sites": [4, 6],
        "replicates": 30,
        "fixed": ["smoothness"],
        "truth": {"range": [0.5, 2], "smoothness": 1},
    }
    return {"study": {**study, **changes}}
