// One core's practical limit for the leverage likelihood: AVX-512 intrinsics, a cheap stateful generator
// (xoshiro128++), and no care for NaN or infinity. Reads the returns from standard input.
#include <immintrin.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { N = 2016, LANES = 16, BLOCKS = N / LANES, MAX_STEPS = 4000, REPEATS = 40 };
typedef __m512 vec;
static vec cloud[2][BLOCKS], log_w[BLOCKS], w[BLOCKS], noise[BLOCKS];
static __m512i rng[4];
static float y[MAX_STEPS];

static inline vec vexp(vec x) {
  vec n = _mm512_roundscale_ps(x * 1.44269504f, 0), r = x - n * .69314718f;
  return _mm512_scalef_ps(1 + r * (1 + r * (.5f + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720)))))), n);
}

static inline vec vlog(vec x) {
  vec m = _mm512_getmant_ps(x, _MM_MANT_NORM_p75_1p5, 0), s = (m - 1) / (m + 1), z = s * s;
  return _mm512_getexp_ps(x * (4.f / 3)) * .69314718f + 2 * s * (1 + z * (1.f / 3 + z * (.2f + z * (1.f / 7 + z * (1.f / 9)))));
}

static inline __m512i xoshiro128(void) {
  __m512i out = _mm512_add_epi32(_mm512_rol_epi32(_mm512_add_epi32(rng[0], rng[3]), 7), rng[0]);
  __m512i shifted = _mm512_slli_epi32(rng[1], 9);
  rng[2] ^= rng[0], rng[3] ^= rng[1], rng[1] ^= rng[2], rng[0] ^= rng[3], rng[2] ^= shifted;
  rng[3] = _mm512_rol_epi32(rng[3], 11);
  return out;
}

static void fill_normal(void) {
  for (int i = 0; i < BLOCKS; i += 2) {
    vec u = (_mm512_cvtepi32_ps(_mm512_srli_epi32(xoshiro128(), 1)) + .5f) * 4.6566124e-10f;
    vec radius = _mm512_sqrt_ps(-2 * vlog(u)), h = _mm512_cvtepi32_ps(xoshiro128()) * 7.3145904e-10f, q = h * h;
    vec s = h * (1 + q * (-1.f / 6 + q * (1.f / 120 + q * (-1.f / 5040 + q * (1.f / 362880)))));
    vec c = 1 + q * (-.5f + q * (1.f / 24 + q * (-1.f / 720 + q * (1.f / 40320 - q * (1.f / 3628800)))));
    noise[i] = radius * 2 * s * c, noise[i + 1] = radius * (1 - 2 * s * s);
  }
}

static void resample(const float *x, float *out, float total) {
  unsigned marks[N + 1] = {0}, parent = 0;
  long position = drand48() * 4294967296.;
  float scale = N * 4294967296. / total;
  for (int i = 0; i < N; i++) {
    position += (long)(((float *)w)[i] * scale);
    marks[position >> 32 < N ? position >> 32 : N] = i + 1;
  }
  for (int i = 0; i < N; i++) {
    parent = marks[i] > parent ? marks[i] : parent;
    out[i] = x[parent < N ? parent : N - 1];
  }
}

static double log_likelihood(int steps) {
  float mu = .042, beta0 = -.141, beta1 = .08, phi = .982, rho = -.742, shift = 0;
  double answer = 0;
  int side = 0;
  memset(cloud, 0, sizeof cloud), memset(log_w, 0, sizeof log_w);
  for (int t = 0; t < steps; t++) {
    float pull = t ? rho * (y[t - 1] - mu) : 0, spread = t ? sqrtf(1 - rho * rho) : 1 / sqrtf(1 - phi * phi);
    vec *x = cloud[side], tops = _mm512_set1_ps(-1e30f), sums = {0}, squares = {0};
    fill_normal();
    for (int i = 0; i < BLOCKS; i++) {
      x[i] = phi * x[i] + pull * vexp(-beta0 - beta1 * x[i]) + spread * noise[i];
      vec log_sd = beta0 + beta1 * x[i], error = (y[t] - mu) * vexp(-log_sd);
      log_w[i] -= shift + .5f * error * error + log_sd;
      tops = _mm512_max_ps(tops, log_w[i]);
    }
    float top = _mm512_reduce_max_ps(tops);
    for (int i = 0; i < BLOCKS; i++) w[i] = vexp(log_w[i] - top), sums += w[i], squares += w[i] * w[i];
    float total = _mm512_reduce_add_ps(sums);
    shift = top + logf(total / N), answer += shift - .9189385332;
    if (total * total < .5 * N * _mm512_reduce_add_ps(squares)) {
      resample((float *)x, (float *)cloud[side ^= 1], total);
      memset(log_w, 0, sizeof log_w), shift = 0;
    }
  }
  return answer;
}

static int ascending(const void *a, const void *b) { return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b); }

int main(void) {
  int steps = 0, seeds[4 * LANES];
  double seconds[REPEATS], mean = 0;
  while (steps < MAX_STEPS && scanf("%f", y + steps) == 1) steps++;
  for (int i = 0; i < 4 * LANES; i++) seeds[i] = mrand48();
  memcpy(rng, seeds, sizeof rng);
  for (int i = 0; i < REPEATS; i++) {
    clock_t start = clock();
    mean += log_likelihood(steps) / REPEATS;
    seconds[i] = (double)(clock() - start) / CLOCKS_PER_SEC;
  }
  qsort(seconds, REPEATS, sizeof *seconds, ascending);
  printf("{\"likelihood\": {\"seconds\": %g, \"values\": [%.2f]}}\n", seconds[REPEATS / 2] * 2000 / N, mean);
}
