/* Six influence measures by the normal equations, with no check of the input or of the rank. */
#include <math.h>

#define N 100
#define P 5

/* X is (count, N, P - 1); out is (count, P + 5, N): dfbetas, then the five other measures. */
void influence(long count, const double *X, const double *y, double *out) {
#pragma omp parallel for
  for (long r = 0; r < count; r++) {
    const double *x = X + r * N * (P - 1), *v = y + r * N;
    double (*o)[N] = (double (*)[N])(out + r * (P + 5) * N);
    double d[P][N], c[P][P], b[P], e[N], rss = 0;
    for (int i = 0; i < N; i++) {
      d[0][i] = 1;
      for (int j = 1; j < P; j++) d[j][i] = x[i * (P - 1) + j - 1];
    }
    for (int j = 0; j < P; j++) {
      for (int k = 0; k <= j; k++) {
        double sum = 0;
        for (int i = 0; i < N; i++) sum += d[j][i] * d[k][i];
        c[j][k] = c[k][j] = sum;
      }
      b[j] = 0;
      for (int i = 0; i < N; i++) b[j] += d[j][i] * v[i];
    }
    for (int j = 0; j < P; j++) { /* Gauss-Jordan inversion in place */
      double pivot = 1 / c[j][j];
      c[j][j] = 1;
      for (int k = 0; k < P; k++) c[j][k] *= pivot;
      for (int m = 0; m < P; m++) {
        if (m == j) continue;
        double share = c[m][j];
        c[m][j] = 0;
        for (int k = 0; k < P; k++) c[m][k] -= share * c[j][k];
      }
    }
    for (int i = 0; i < N; i++) {
      double h = 0, fitted = 0;
      for (int j = 0; j < P; j++) {
        double direction = 0;
        for (int k = 0; k < P; k++) direction += c[j][k] * d[k][i];
        o[j][i] = direction;
        h += direction * d[j][i];
        fitted += direction * b[j];
      }
      o[P][i] = h;
      e[i] = v[i] - fitted;
      rss += e[i] * e[i];
    }
    for (int j = 0; j < P; j++) b[j] = 1 / sqrt(c[j][j]);
    for (int i = 0; i < N; i++) {
      double h = o[P][i], room = 1 - h, press = e[i] / room, variance = rss / (N - P);
      double deleted = (rss - e[i] * press) / (N - P - 1), ratio = deleted / variance;
      double shift = press / sqrt(deleted);
      for (int j = 0; j < P; j++) o[j][i] *= shift * b[j];
      o[P + 1][i] = shift * sqrt(room);
      o[P + 2][i] = press * press * h / (P * variance);
      o[P + 3][i] = shift * sqrt(h);
      o[P + 4][i] = ratio * ratio * ratio * ratio * ratio / room;
    }
  }
}
