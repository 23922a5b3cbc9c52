"""Tune a support vector machine on scikit-learn's breast cancer data, with at most 60 support vectors.

Start it again, or several times at once, and it goes on with the same search in study.db.
"""

import optuna
from sklearn.datasets import load_breast_cancer
from sklearn.decomposition import PCA
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import psajax

features, labels = load_breast_cancer(return_X_y=True)


def accuracy(trial):
    machine = SVC(
        kernel=trial.suggest_categorical("kernel", ["rbf", "poly", "sigmoid"]),
        C=trial.suggest_float("C", 1e-2, 1e3, log=True),
        gamma=trial.suggest_float("gamma", 1e-4, 0.1, log=True),
    )
    model = make_pipeline(StandardScaler(), PCA(trial.suggest_int("components", 2, 30)), machine)
    folds = cross_validate(model, features, labels, cv=3, return_estimator=True)
    trial.set_constraint("support vectors", max(fitted[-1].n_support_.sum() for fitted in folds["estimator"]) - 60)
    return folds["test_score"].mean()


study = optuna.create_study(
    sampler=psajax.optuna.Sampler(seed=0),
    storage="sqlite:///study.db",
    study_name="svm",
    direction="maximize",
    load_if_exists=True,
)
study.optimize(accuracy, n_trials=60)
print(f"accuracy {study.best_value:.3f} with {study.best_params}")
