"""Studies of one method, each with an edit. They cover the ways of reaching a helper or a value.

In `files`, "«old|new»" marks the edit, and "#: name" starts another file.
"""

import re
import textwrap

HEAD = """
import collections, dataclasses, enum, functools, importlib, pathlib, sys, types
import numpy as np, pandas as pd
import lostat
FACTORS, WATCH, SHARED, MORE = {}, None, None, {}
def generate(rng):
    return pd.DataFrame({"x": rng.random(12) + 1, "y": rng.random(12), "g": list("abc") * 4})
"""
TAIL = """
study = lostat.Study("edits", factors=FACTORS, generate=generate, shared=SHARED, watch=WATCH,
                     methods={"m": m}, replications=2, **MORE)
"""
SMF = "import statsmodels.formula.api as smf\n"
HELPER = "def f(x): return x + «1|2»\n"

CHANGES = {
    # Values
    "a constant in the body": "def m(): return «1|2»",
    "a global": "K = «1|2»\ndef m(): return K",
    "a default": "def m(k=«1|2»): return k",
    "a keyword-only default": "def m(*, k=«1|2»): return k",
    "a closure": "m = (lambda k: lambda: k)(«1|2»)",
    "a partial": "m = functools.partial(lambda k: k, k=«1|2»)",
    "a function's attribute": "def m(): return m.k\nm.k = «1|2»",
    "a global in a comprehension": "K = «1|2»\ndef m(): return sum([K for _ in 'ab'])",
    "an array's item": "A = np.array([0, «1|2»])\ndef m(): return A.sum()",
    "an array's shape": "A = np.ones(«(2, 3)|(3, 2)»)\ndef m(): return len(A)",
    "a mask": "A = np.ma.array([1, 2], mask=[0, «0|1»])\ndef m(): return A.sum()",
    "a long list": "A = [*range(2000), «1|2»]\ndef m(): return sum(A)",
    "a set": "S = {'a', '«b|cc»'}\ndef m(): return sum(map(len, S))",
    "the order of a dict": """
        D = {«"a": 1, "b": 2|"b": 2, "a": 1»}
        def m(): return [*D.values()][0]""",
    "the order of a dict, beside a set": """
        D, S = dict(«a=1, b=2|b=2, a=1»), set("ab")
        def m(): return [*D.values()][0]""",
    "the order of a built dict": """
        D = {k: ord(k) for k in "«ab|ba»"}
        def m(): return [*D.values()][0]""",
    "a frame's value": "T = pd.DataFrame({'a': [1, «2|3»]})\ndef m(): return T.a.sum()",
    "a frame's index": "T = pd.Series([1, 2], [*'«ab|ba»'])\ndef m(): return T['a']",
    "a frame's type": "T = pd.Series([0.1], dtype='float«32|64»')\ndef m(): return T[0]",
    "a missing integer": """
        T = pd.Series([«1, None|None, 1»], dtype="Int64")
        def m(): return T.first_valid_index()""",
    "the order of categories": """
        T = pd.DataFrame({"g": pd.Categorical([*"ab"], categories=[*"«ab|ba»"])})
        def m(): return T.g.cat.codes[0]""",
    "a frozen law": "from scipy import stats\nL = stats.t(«5|6»)\ndef m(): return L.std()",
    "a captured fit": SMF
    + "FIT = smf.ols('y ~ x', generate(np.random.default_rng(«1|2»))).fit()\n"
    + "def m(): return FIT.bse['x']",
    "a namespace": "N = types.SimpleNamespace(k=«1|2»)\ndef m(): return N.k",
    "a named tuple": "P = collections.namedtuple('P', '«a b|b a»')(1, 2)\ndef m(): return P.a",
    "an enum": "class E(enum.Enum):\n A = «1|2»\n B = 5\nS = set(E)\n"
    "def m(): return sum(e.value for e in S)",
    "a labelled level": "FACTORS = {'k': {'a': [«1|2»]}}\ndef m(k): return k[0]",
    "a shared value": "SHARED = {'s': lambda: «1|2»}\ndef m(s): return s",
    "a watched file": """
        WATCH = ["w.txt"]
        def m(): return float((pathlib.Path(__file__).parent / "w.txt").read_text())
        #: w.txt
        «1|2»""",
    "a watched folder": """
        WATCH = pathlib.Path(__file__).parent / "d"
        def m(): return float((WATCH / "w.txt").read_text())
        #: d/w.txt
        «1|2»""",
    # Functions and classes
    "a helper's helper": HELPER + "def g(): return f(1)\ndef m(): return g()",
    "a table of lambdas": "T = {'«a|b»': lambda: 1, '«b|a»': lambda: 2}\ndef m(): return T['a']()",
    "a cached helper": "@functools.cache\n" + HELPER + "def m(): return f(1)",
    "a vectorized helper": "@np.vectorize\n" + HELPER + "def m(): return f([1])[0]",
    "a decorator": """
        def twice(f): return functools.wraps(f)(lambda: «2|3» * f())
        @twice
        def m(): return 1""",
    "a dispatched helper": """
        @functools.singledispatch
        def f(x): return 0
        @f.register
        def _(x: int): return «1|2»
        def m(): return f(1)""",
    "a dispatched method": """
        class C:
            @functools.singledispatchmethod
            def f(self, x): return 0
            @f.register
            def _(self, x: int): return «1|2»
        def m(): return C().f(1)""",
    "a base class": """
        class A:
            def f(self): return «1|2»
        class B(A):
            def __call__(self): return super().f()
        m = B()""",
    "a property": "class C:\n k = property(lambda _: «1|2»)\ndef m(): return C().k",
    "a bound method": """
        @dataclasses.dataclass
        class C:
            k: int = «1|2»
            def f(self): return self.k
        m = C().f""",
    "a library's other function": "from math import «sin|cos» as f\ndef m(): return f(1)",
    "globals()": HELPER + "def m(): return globals()['f'](1)",
    "eval": "K = «1|2»\ndef m(): return eval(chr(75))",
    "sys.modules": HELPER + "def m(): return getattr(sys.modules[__name__], 'f')(1)",
    # Modules
    "import h": "import h\ndef m(): return h.f(1)\n#: h.py\n" + HELPER,
    "from h import f": "from h import f\ndef m(): return f(1)\n#: h.py\n" + HELPER,
    "a module's value": "import h\ndef m(): return h.K\n#: h.py\nK = «1|2»",
    "a module's value, set from outside": """
        import h
        h.K = «1|2»
        def m(): return h.f()
        #: h.py
        def f(): return K""",
    "a folder with no __init__": "import h.a\ndef m(): return h.a.f(1)\n#: h/a.py\n" + HELPER,
    "getattr": "import h\ndef m(kind='f'): return getattr(h, kind)(1)\n#: h.py\n" + HELPER,
    "a module as an argument": """
        import h
        def g(module): return module.f(1)
        def m(): return g(h)
        #: h.py
        def f(x): return x + «1|2»""",
    "a module as a level": "import h\nFACTORS = {'k': {'h': h}}\ndef m(k): return k.f(1)\n#: h.py\n"
    + HELPER,
    "a module's __getattr__": """
        import h
        def m(): return h.k
        #: h.py
        def __getattr__(name):
            if name == "k": return «1|2»
            raise AttributeError(name)""",
    "a late import": "def m():\n import h\n return h.f(1)\n#: h.py\n" + HELPER,
    "a late import of a submodule": "def m():\n from h import a\n return a.f(1)\n"
    "#: h/__init__.py\n#: h/a.py\n" + HELPER,
    "a late import under an alias": "def m():\n import h.a.b as c\n return c.f(1)\n#: h/a/b.py\n"
    + HELPER,
    "a late relative import": """
        from h.a import m
        #: h/__init__.py
        #: h/a.py
        def m():
            from .b import f
            return f(1)
        #: h/b.py
        def f(x): return x + «1|2»""",
    "an import by a string": """
        FACTORS = {"kind": ["h"]}
        def m(kind): return importlib.import_module(kind).f(1)
        #: h.py
        def f(x): return x + «1|2»""",
    # Strings
    "a function in a formula": SMF
    + "def scale(x): return x / «2|3»\n"
    + "def m(data): return smf.ols('y ~ scale(np.log(x))', data).fit().params.iloc[1]",
    "a value in a formula": SMF
    + "P, F = «2|3», 'y ~ I(x ** P)'\ndef m(data): return smf.ols(F, data).fit().params.iloc[1]",
    "a module in a formula": SMF
    + "import h\ndef m(data): return smf.ols('y ~ h.f(x)', data).fit().params.iloc[0]\n#: h.py\n"
    + HELPER,
    "a module in a formula and in the code": SMF
    + "import h\ndef m(data): return smf.ols('y ~ h.f(x)', h.g(data)).fit().params.iloc[0]\n"
    + "#: h.py\ng = lambda data: data\n"
    + HELPER,
    "a late import in a query and in the code": "def m(data):\n import h as k\n"
    " return k.g(data.query('x > @k.CUT'))\n#: h.py\ng, CUT = len, «1.2|1.7»",
    "a package in a template and in the code": SMF
    + "import h.a\nT = 'f'\ndef m(data):\n"
    + " return smf.ols('y ~ h.a.{}(x)'.format(T), h.a.g(data)).fit().params.iloc[0]\n"
    + "#: h/a.py\ng = lambda data: data\n"
    + HELPER,
    "a formula as a level": SMF
    + HELPER
    + "FACTORS = {'model': ['y ~ f(x)']}\n"
    + "def m(data, model): return smf.ols(model, data).fit().params.iloc[0]",
    "a formula in a scenario": SMF
    + HELPER
    + "MORE = {'scenarios': [{'model': 'y ~ f(x)', 'n': 1}]}\n"
    + "def m(data, model): return smf.ols(model, data).fit().params.iloc[0]",
    "a varied function": HELPER + "m = lostat.vary(lambda k: f(k), k=[1])",
    "a setup": "MORE = {'setup': {'s': lambda: «1|2»}}\ndef m(s): return s",
    "a level in a formula": SMF
    + HELPER
    + "FACTORS = {'t': ['f']}\n"
    + "def m(data, t): return smf.ols(f'y ~ {t}(x)', data).fit().params.iloc[0]",
    "a formula from terms": SMF
    + HELPER
    + "def m(data): return smf.ols('y ~ ' + '+'.join(['f(x)', 'g']), data).fit().params.iloc[0]",
    "a formula from a shared value": SMF
    + HELPER
    + "SHARED = {'model': lambda: 'y ~ f(x)'}\n"
    + "def m(data, model): return smf.ols(model, data).fit().params.iloc[0]",
    "a formula from a file": SMF
    + "def scale(x): return np.log(x) / «2|3»\nFILE = pathlib.Path(__file__).with_name('f.txt')\n"
    + "def m(data): return smf.ols(FILE.read_text(), data).fit().params.iloc[1]\n"
    + "#: f.txt\ny ~ scale(np.exp(x))",
    "a formula in a captured fit": SMF
    + "def scale(x): return x ** «2|3»\n"
    + "FIT = smf.ols('y ~ scale(x)', generate(np.random.default_rng(1))).fit()\n"
    + "def m(data): return FIT.predict(data).mean()",
    "a query": "CUT = «1.2|1.7»\ndef m(data): return len(data.query('x > @CUT'))",
    "pandas.eval": "K = «1|2»\ndef m(data): return pd.eval('K + 1')",
}

NO_CHANGES = {
    "a comment and a docstring": "«|# note»\ndef m():\n «|'Say so.'»\n return 1",
    "an unused global": "K = «1|2»\ndef m(): return 1",
    "a global named as a key": "k = «1|2»\ndef m(): return {'k': 1}['k']",
    "a global named as a coefficient": SMF
    + "Intercept = «1|2»\ndef m(data): return smf.ols('y ~ x', data).fit().params['Intercept']",
    "another function of a module": "import h\ndef m(): return h.g()\n#: h.py\ng = lambda: 1\n"
    + HELPER,
    "another function of a late import": "def m():\n import h\n return h.g()\n#: h.py\n"
    "g = lambda: 1\n" + HELPER,
    "another function of a module in a formula": SMF
    + "import h\ndef m(data): return smf.ols('y ~ h.g(x)', h.g(data)).fit().params.iloc[0]\n"
    + "#: h.py\ng = lambda x: x\n"
    + HELPER,
    "a dict from a set": "D = {k: ord(k) for k in set('abcdefgh')}«|»\ndef m(): return D['a']",
    "a helper's dict from a set": "from h import D«|»\ndef m(): return D['a']\n#: h.py\n"
    "D = dict.fromkeys({*'abcdefgh'}, 1)",
    "a fit that was read": SMF
    + "FIT = smf.ols('y ~ x + g', D := generate(np.random.default_rng(1))).fit()\n"
    + "«|FIT.bse, FIT.summary2, FIT.predict(D), FIT.conf_int(), FIT.HC1_se, FIT.f_pvalue»\n"
    + "def m(): return FIT.params['x']",
    "a frame that was used": """
        T = pd.DataFrame({"a": [1, 2]}, index=[*"ab"])
        «|T.a, T.loc["a"], T.describe()»
        def m(): return T.a.sum()""",
    "a helper that was called": "@functools.singledispatch\n@functools.cache\ndef f(x): return x\n"
    "«|f(2)»\ndef m(): return f(1)",
    "annotations of Python 3.14": """
        @dataclasses.dataclass
        class C:
            k: int = 1
        «|C.__annotate_func__ = lambda format: {}; C.__annotations_cache__ = {}»
        FACTORS = {"c": {"a": C()}}
        def m(c): return c.k""",
    "a lock in a module": "import h«|»\ndef m(): return getattr(h, 'K')\n#: h.py\n"
    "import threading\nK, LOCK = 1, threading.Lock()",
    "the study beside globals()": "K = 1\ndef m(): return globals()['K']\n"
    "other = lostat.Study('o', generate=m, methods={'m': m}, seed=«1|2»)",
    "a path into a project that moved": "P = pathlib.Path(__file__).parent / 'a'«|»\n"
    "def m(): return len(P.name)",
}


def write(files, folder, *, edited):
    """Write a study, before or after its edit, and return its file."""
    text = re.sub("«(.*?)\\|(.*?)»", r"\2" if edited else r"\1", textwrap.dedent(files))
    main, *others = re.split(r"(?m)^#: (.*)\n", text)
    contents = dict(zip(others[::2], others[1::2], strict=True)) | {"study.py": HEAD + main + TAIL}
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)
    return folder / "study.py"
