import functools

import hypothesis
import pytest

import mixprobit as mp
from validation.sources import Context

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def context():
    return Context()


@pytest.fixture(scope="session")
def salamander():
    try:
        return mp.datasets.salamander(download=False)
    except FileNotFoundError:
        pytest.skip("the salamander data are absent: set MIXPROBIT_DATA to a folder that holds salam.csv")


@pytest.fixture(scope="session")
def fitted():
    """Fits to the bundled data, each made once."""
    models = {
        "toenail": ("outcome ~ treatment * time + (1 | patientID)", {}),
        "cbpp": ("cbind(incidence, size - incidence) ~ C(period) + (1 | herd)", {}),
        "contraception": ("use ~ age + urban + (1 + urban | district)", {}),
        "guimmun": ("immun ~ kid2p + pcInd81 + (1 | comm) + (1 | mom)", {}),
        "wine": ("rating ~ temp + contact + (1 | judge)", {"family": "ordinal"}),
        "retinopathy": ("Surv(futime, status) ~ trt + age + (1 | id)", {"family": "survival"}),
        "sleepstudy": ("Censored(Reaction, left=250, right=380) ~ Days + (1 + Days | Subject)", {"family": "tobit"}),
    }

    @functools.cache
    def fit(name):
        formula, options = models[name]
        return mp.fit(formula, getattr(mp.datasets, name)(), **options)

    return fit
