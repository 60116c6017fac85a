import numpy as np
import pandas as pd
from sklearn import compose, pipeline, preprocessing
from sklearn.feature_extraction import DictVectorizer, text
from sklearn.utils import all_estimators

X = np.random.default_rng(1).random((60, 4))
y = (X[:, 0] * 3).astype(int)
DOCUMENTS = ["the cat sat", "a dog ate the cat", "one more line"]
ESTIMATORS = dict(all_estimators())
NAMES = """
    AdaBoostClassifier AgglomerativeClustering BaggingRegressor BayesianRidge Birch
    CalibratedClassifierCV DBSCAN DecisionTreeClassifier ElasticNetCV ExtraTreesRegressor FastICA
    GaussianMixture GaussianNB GaussianProcessRegressor GradientBoostingClassifier
    HistGradientBoostingRegressor IsolationForest Isomap KBinsDiscretizer KMeans
    KNeighborsClassifier KernelDensity KernelPCA LinearDiscriminantAnalysis LinearSVC
    LocalOutlierFactor LogisticRegression MLPClassifier NMF PCA PolynomialFeatures
    QuantileTransformer RandomForestClassifier SGDClassifier SVC SelectKBest SimpleImputer
    SplineTransformer TruncatedSVD
""".split()  # noqa: SIM905


def fitted(name):
    estimator = ESTIMATORS[name]()
    given = {"random_state": 1, "n_estimators": 3}
    estimator.set_params(**{key: given[key] for key in given.keys() & estimator.get_params()})
    return estimator.fit(X, y)


def on_a_frame():
    table = pd.DataFrame({"x": X[:, 0], "kind": list("abc") * 20})
    columns = compose.make_column_transformer(
        (preprocessing.OneHotEncoder(), ["kind"]), (preprocessing.StandardScaler(), ["x"])
    )
    return pipeline.make_pipeline(columns, ESTIMATORS["Ridge"]()).fit(table, y)


SAMPLES = {
    **{name: lambda name=name: fitted(name) for name in NAMES},
    "tf-idf": lambda: text.TfidfVectorizer(stop_words="english").fit(DOCUMENTS),
    "counts": lambda: text.CountVectorizer(stop_words=["a"], max_features=3).fit(DOCUMENTS),
    "hashes": lambda: (it := text.HashingVectorizer(), it.transform(DOCUMENTS)),
    "dicts": lambda: DictVectorizer().fit([{"a": 1, "b": "x"}]),
    "pipeline": on_a_frame,
    "ball tree": lambda: ESTIMATORS["NearestNeighbors"](algorithm="ball_tree", leaf_size=2).fit(X),
    "unseeded process": lambda: ESTIMATORS["GaussianProcessRegressor"]().fit(X, y),
    "unseeded classifier": lambda: ESTIMATORS["GaussianProcessClassifier"]().fit(X, y),
    "unseeded, with no draws": lambda: [
        ESTIMATORS[n]().fit(X, y) for n in ("SVC", "SVR", "PCA", "LogisticRegression", "Lasso")
    ],
}
