"""A simulated, unbalanced table of scans for the tests of designs and contrasts."""

import numpy as np
import pandas as pd


def scans(count=72, visits=1, seed=0):
    rng = np.random.default_rng(seed)
    subject = np.arange(count) // visits
    return pd.DataFrame(
        {
            "subject": [f"{each:03}" for each in subject],
            "visit": [str(1 + each % visits) for each in range(count)],
            "group": rng.choice(["autism", "control"], count, p=[0.35, 0.65])[subject],
            "site": rng.choice(["a", "b", "c"], count)[subject],
            "sex": rng.choice(["F", "M"], count, p=[0.6, 0.4])[subject],
            "code": rng.choice([1.0, 2.0], count, p=[0.3, 0.7])[subject],
            "age": rng.uniform(10, 60, count)[subject],
            "years": np.arange(count) % visits + rng.uniform(0, 0.5, count),
            "CES-D score": rng.uniform(1, 30, count),
        }
    )
