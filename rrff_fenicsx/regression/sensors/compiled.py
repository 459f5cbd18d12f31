"""A readout of a kernel model of a few parameters, as one loop in C.

On a hundred samples the arithmetic takes a few microseconds, and each of the hundred NumPy calls
that a pipeline makes takes one more. Without a C compiler, the pipeline does the work.
"""

from __future__ import annotations

import ctypes
import functools
import math
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.pipeline.model import Pipeline
from rrff_fenicsx.regression.reduction.output_scale import LOG, LOGIT, NORM, PLAIN, Link

Evaluator = Callable[[np.ndarray], np.ndarray]

_LONGEST = 4096  # Of any work array, since they are on the stack.
_KINDS = (PLAIN, NORM, LOG, LOGIT)
# As polynomials in s, lowest power first: the kernel and its slope, over their exponential.
# For nu = 1 the slope is also divided by s.
_KERNELS = {
    1: [1, 0, 0, 0, 1, 0, 0],
    3: [1, 1, 0, 0, 3, 0, 0],
    5: [1, 1, 1 / 3, 0, 5 / 3, 5 / 3, 0],
    7: [1, 1, 2 / 5, 1 / 15, 7 / 5, 7 / 5, 7 / 15],
    math.inf: [1, 0, 0, 0, 1, 0, 0],
}
# The function reads its constants in the order in which _constants lists them.
_SOURCE = """
#include <math.h>
#include <stdint.h>
#include <string.h>
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define TAKE(n) (p += (n), p - (n))

/* exp(-s) for s >= 0, in a form that compilers vectorise. */
static inline double decay(double s) {
  const double shift = 0x1.8p52, x = s < 700 ? -s : -700;
  const double shifted = x * 0x1.71547652b82fep0 + shift, n = shifted - shift;
  const double r = x - n * 0x1.62e42feep-1 - n * 0x1.a39ef35793c76p-33;
  double sum = 1.0 / 6227020800, scale;
#define TERM(factorial) sum = sum * r + 1.0 / factorial;
  TERM(479001600) TERM(39916800) TERM(3628800) TERM(362880) TERM(40320) TERM(5040)
  TERM(720) TERM(120) TERM(24) TERM(6) TERM(2) TERM(1) TERM(1)
  uint64_t bits;
  memcpy(&bits, &shifted, 8);
  bits = (bits + 1023) << 52;
  memcpy(&scale, &bits, 8);
  return sum * scale;
}

static inline void add(int n, int m, const double *restrict x, const double *restrict A,
                       double *restrict y) {
  int i = 0;
  for (; i + 4 <= n; i += 4, A += 4 * m)
    EACH(j, m) y[j] += x[i] * A[j] + x[i + 1] * A[m + j] + x[i + 2] * A[2 * m + j]
                       + x[i + 3] * A[3 * m + j];
  for (; i < n; i++, A += m) EACH(j, m) y[j] += x[i] * A[j];
}

/* The same for two vectors in one pass over A, which is stored 8 columns at a time. */
static inline void add_both(int n, int m, const double *x, const double *dx, const double *A,
                            double *y, double *dy) {
  typedef double block __attribute__((vector_size(32), aligned(8), may_alias));
  for (int j = 0; j < m; j += 8) {
    block a = {0}, b = {0}, da = {0}, db = {0};
    EACH(i, n) {
      const block *row = (const block *)(A + j * n + 8 * i);
      a += x[i] * row[0], b += x[i] * row[1], da += dx[i] * row[0], db += dx[i] * row[1];
    }
    EACH(i, 4) y[j + i] += a[i], y[j + 4 + i] += b[i], dy[j + i] += da[i], dy[j + 4 + i] += db[i];
  }
}

/* The value at the lattice point z goes to y, and the change over the step dz to dy. */
static const double *kernel(const double *p, int d, int r, const double *z, const double *dz,
                            int stepped, double *y, double *dy) {
  const int N = *p++, k = *p++;
  const double nu = *p++, *c = TAKE(7), *centre = TAKE(d), *metric = TAKE(d * k);
  const double *anchors = TAKE(k * N), *weights = TAKE((N + k) * r);
  double centred[d], t[k], dt[k], q[N + k], along[N + k], step = 0;
  EACH(i, d) centred[i] = z[i] - centre[i];
  EACH(i, k) t[i] = dt[i] = 0;
  add(d, k, centred, metric, t);
  add(d, k, dz, metric, dt);
  EACH(j, N) q[j] = along[j] = 0;
  EACH(i, k) {
    EACH(j, N) {
      const double gap = anchors[i * N + j] - t[i];
      q[j] += gap * gap;
      along[j] += gap * dt[i];
    }
    step += dt[i] * dt[i];
    q[N + i] = t[i];
    along[N + i] = dt[i];
  }
  /* s holds the scaled distances from z, and then those from the middle of the step. */
  const int count = stepped ? 2 * N : N;
  double s[2 * N], e[2 * N];
  EACH(j, N) s[j] = q[j], s[N + j] = fabs(q[j] - along[j] + step / 4);
  if (nu == 0) EACH(j, count) s[j] /= 2;
  else EACH(j, count) s[j] = sqrt(nu * s[j]);
  EACH(j, count) e[j] = decay(s[j]);
  EACH(j, N) q[j] = (c[0] + s[j] * (c[1] + s[j] * (c[2] + s[j] * c[3]))) * e[j];
  EACH(j, count - N) {
    const double middle = s[N + j];
    along[j] = (along[j] - step / 2) * (c[4] + middle * (c[5] + middle * c[6])) * e[N + j];
  }
  if (nu == 1) EACH(j, count - N) along[j] = s[N + j] > 1e-6 ? along[j] / s[N + j] : 0;
  add_both(N + k, r, q, along, weights, y, dy);
  return p;
}

void readings(const double *p, const char *input, double *out) {
  const int n = *p++, d = *p++, kernels = *p++, r = *p++, width = *p++, columns = *p++, m = *p++;
  const double lattice = *p++, low = *p++, high = *p++;
  double x[n], z[d], dz[d], y[r], dy[r], t[width];
  memcpy(x, input, sizeof x);
  EACH(i, n) {
    const double *warp = TAKE(4), u = (x[i] - warp[0]) / warp[1];
    if (!isfinite(x[i])) {
      EACH(j, m) out[j] = NAN;
      return;
    }
    x[i] = (warp[2] ? warp[2] * copysign(log1p(fabs(u)), u) : x[i]) - warp[3];
  }
  EACH(i, d) z[i] = 0;
  add(n, d, x, TAKE(n * d), z);
  EACH(i, d) {
    const double nearest = lattice ? rint(z[i] / lattice) * lattice : z[i];
    dz[i] = z[i] - nearest;
    z[i] = nearest;
  }
  EACH(i, r) y[i] = dy[i] = 0;
  EACH(i, kernels) p = kernel(p, d, r, z, dz, lattice != 0, y, dy);
  EACH(i, r) y[i] += dy[i];
  EACH(i, width) t[i] = *p++;
  add(r, width, y, TAKE(r * width), t);
  EACH(i, columns) {
    const double *link = TAKE(4), origin = link[1], span = link[2];
    if (link[0] == 1) t[i] *= span * exp(fmin(t[(int)link[3]], 250));
    if (link[0] == 2) t[i] = origin + span * exp(fmin(t[i], 250));
    if (link[0] == 3) t[i] = origin + span / (1 + exp(-t[i]));
    t[i] = t[i] < low ? low : t[i] > high ? high : t[i];
  }
  EACH(i, m) {
    double sum = 0;
    for (int count = *p++; count--; p += 2) sum += p[1] * t[(int)p[0]];
    out[i] = sum;
  }
}
"""


def compiled_evaluator(pipeline: Pipeline, matrix: sp.csr_array) -> Evaluator | None:
    """``matrix @ prediction`` of a vector of doubles, if the model is of a kind that C knows."""
    if not _is_covered(pipeline) or (function := _compiled()) is None:
        return None
    count, first = matrix.shape[0], ctypes.c_double.from_buffer
    constants = first(
        np.concatenate([np.ravel(x) for x in _constants(pipeline, matrix)], dtype=float)
    )

    def evaluate(u: np.ndarray) -> np.ndarray:
        out = np.empty(count)
        function(constants, u.tobytes(), first(out))
        return out

    return evaluate


def _is_covered(pipeline: Pipeline) -> bool:
    model = pipeline.core.model
    if pipeline.corrections or pipeline.sides[0].clouds or not isinstance(model, Expansion):
        return False
    sizes = [*pipeline.encoder.duals.shape, model.weights.shape[1], len(pipeline.decoder.mean)]
    for member in model.members():
        if not member.terms.radial or getattr(member.terms, "nu", None) not in _KERNELS:
            return False
        sizes += member.terms.anchors.shape
    return min(sizes) > 0 and max(sizes) <= _LONGEST


def _constants(pipeline: Pipeline, matrix: sp.csr_array) -> list[Any]:
    core, encoder, decoder = pipeline.core, pipeline.encoder, pipeline.decoder
    (d, n), members, r = encoder.duals.shape, core.model.members(), core.model.weights.shape[1]
    warp = np.column_stack([np.zeros(n), np.ones(n), np.zeros(n), encoder.mean])
    warp[core.warp.channels, :3] = core.warp.constants

    # After the decoder's columns come the coordinates that hold the logarithms of norms.
    links, columns = [*core.scale.links, Link()], len(decoder.mean)
    norms = [link.coordinate for link in links if link.kind == NORM]
    places = {coordinate: columns + i for i, coordinate in enumerate(norms)}
    rows = [[_KINDS.index(k.kind), k.origin, k.span, places.get(k.coordinate, 0)] for k in links]
    modes = np.hstack([decoder.modes[:r], np.eye(r)[:, norms]])
    offset = sum((member.offset for member in members if member.offset is not None), np.zeros(r))
    mean = np.pad(decoder.mean, (0, len(norms))) + offset @ modes
    # With fewer columns than modes, the kernels may as well give the columns.
    fold, modes = (modes, np.eye(len(mean))) if len(mean) < r else (np.eye(r), modes)
    padding = (0, -len(modes) % 8)
    fold, modes = np.pad(fold, [(0, 0), padding]), np.pad(modes, [padding, (0, 0)])

    head = [n, d, len(members), len(modes), len(mean), columns, matrix.shape[0]]
    constants = [head, [core.model.lattice, core.scale.low, core.scale.high], warp, encoder.duals.T]
    for member in members:
        (N, k), nu, unused = member.terms.anchors.shape, member.terms.nu, d - len(member.centre)
        metric = np.dot(np.eye(d, len(member.centre)), member.metric)
        linear = np.zeros((k, r)) if member.linear is None else member.linear
        constants += [[N, k, 0 if math.isinf(nu) else nu], _KERNELS[nu]]
        constants += [np.pad(member.centre, (0, unused)), metric, member.terms.anchors.T]
        weights = np.vstack([member.weights, linear]) @ fold
        constants.append(weights.reshape(N + k, -1, 8).transpose(1, 0, 2))
    constants += [mean, modes, np.array(rows)[decoder.labels.astype(int)]]
    for start, stop in zip(matrix.indptr, matrix.indptr[1:], strict=False):
        entries = np.column_stack([matrix.indices[start:stop], matrix.data[start:stop]])
        constants += [stop - start, entries]
    return constants


@functools.cache
def _compiled() -> Any:
    """Once a process, and never from a cache: the code suits this processor alone."""
    compiler = shlex.split(os.environ.get("CC", "cc"))
    flags = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC"]
    for tuning in (["-march=native", "-mprefer-vector-width=512"], []):
        try:
            with tempfile.TemporaryDirectory(prefix="rrff-") as folder:
                (source := Path(folder, "readings.c")).write_text(_SOURCE)
                library = source.with_suffix(".so")
                command = [*compiler, *flags, *tuning, str(source), "-o", str(library), "-lm"]
                subprocess.run(command, check=True, capture_output=True)
                function = ctypes.CDLL(str(library)).readings
        except (OSError, subprocess.CalledProcessError):
            continue
        doubles = ctypes.POINTER(ctypes.c_double)
        function.argtypes, function.restype = [doubles, ctypes.c_char_p, doubles], None
        return function
    return None
