// One core's practical limit for the leverage likelihood, in the vector extensions of GCC and Clang at the width of
// the processor that it is compiled for. It does the model's arithmetic as written, with a cheap stateful generator
// (xoshiro128++) and no care for NaN, infinity or overflow. Reads the returns from standard input.
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#if defined __AVX512F__
#define LANES 16
#elif defined __AVX2__
#define LANES 8
#else
#define LANES 4
#endif

#define CHAINS 4  // independent vectors side by side, so that none waits for its own last result
#define EACH_CHAIN _Pragma("GCC unroll 8") for (int k = 0; k < CHAINS; k++)
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)

enum { N = 2048, ASKED = 2000, VECTORS = N / LANES, MAX_STEPS = 4000, REPEATS = 40 };  // the time is scaled to ASKED
typedef float floats __attribute__((vector_size(4 * LANES), may_alias));
typedef int32_t ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t words __attribute__((vector_size(4 * LANES)));

static floats cloud[2][VECTORS], log_weights[VECTORS], weights[VECTORS], noise[VECTORS];
static words generator[4];
static float y[MAX_STEPS];

static inline floats larger(floats a, floats b) {
  floats result;
  EACH_LANE result[lane] = a[lane] > b[lane] ? a[lane] : b[lane];
  return result;
}

static inline float sum(floats x) {
  float result = 0;
  EACH_LANE result += x[lane];
  return result;
}

// Replaces each x, between -87 and 88, with exp(x).
static inline void exponentiate(floats x[CHAINS]) {
  const float rounder = 0x1.8p23f;  // adding it leaves a whole number in the lowest bits
  floats shifted[CHAINS], series[CHAINS];
  EACH_CHAIN shifted[k] = x[k] * 1.44269504f + rounder;
  EACH_CHAIN x[k] -= (shifted[k] - rounder) * .69314718f;
  EACH_CHAIN series[k] = x[k] * .008312525f + .04189011f;
  EACH_CHAIN series[k] = series[k] * x[k] + .16667114f;
  EACH_CHAIN series[k] = series[k] * x[k] + .49999232f;
  EACH_CHAIN series[k] = series[k] * x[k] + 1;
  EACH_CHAIN series[k] = series[k] * x[k] + 1;
  EACH_CHAIN x[k] = (floats)((words)series[k] + ((words)shifted[k] << 23));
}

static inline words rotated(words x, int distance) { return x << distance | x >> (32 - distance); }

static inline words xoshiro(words state[4]) {
  words result = rotated(state[0] + state[3], 7) + state[0];
  words shifted = state[1] << 9;
  state[2] ^= state[0];
  state[3] ^= state[1];
  state[1] ^= state[2];
  state[0] ^= state[3];
  state[2] ^= shifted;
  state[3] = rotated(state[3], 11);
  return result;
}

// Box and Muller's method on half the circle, with a spare bit for the radius's sign.
static void fill_noise(void) {
  const int32_t root_half = 0x3F3504F3;
  words state[4];
  memcpy(state, generator, sizeof state);
  for (int i = 0; i < VECTORS; i += 2 * CHAINS) {
    words word[CHAINS];
    ints bits[CHAINS], exponent[CHAINS];
    floats ratio[CHAINS], square[CHAINS], radius[CHAINS];
    EACH_CHAIN word[k] = xoshiro(state);
    EACH_CHAIN bits[k] = (ints)(__builtin_convertvector((ints)(word[k] >> 1), floats) * 0x1p-31f + 0x1p-32f);
    EACH_CHAIN exponent[k] = (bits[k] - root_half) >> 23;
    EACH_CHAIN ratio[k] = (floats)((words)bits[k] - ((words)exponent[k] << 23));
    EACH_CHAIN ratio[k] = (ratio[k] - 1) / (ratio[k] + 1);
    EACH_CHAIN square[k] = ratio[k] * ratio[k];
    EACH_CHAIN radius[k] = -4 + square[k] * (-1.3333355f + square[k] * (-.7995508f - square[k] * .5974346f));
    EACH_CHAIN radius[k] = ratio[k] * radius[k] - __builtin_convertvector(exponent[k], floats) * 1.38629436f;
    EACH_CHAIN {
      floats root;
      EACH_LANE root[lane] = sqrtf(radius[k][lane]);
      radius[k] = (floats)((words)root ^ word[k] << 31);
    }
    EACH_CHAIN {
      floats angle = __builtin_convertvector((ints)xoshiro(state), floats) * 7.3145904e-10f;
      floats q = angle * angle;
      floats sine = angle * (1 + q * (-.1666666f + q * (.008333088f + q * (-1.981111e-4f + q * 2.608933e-6f))));
      floats cosine = 1 + q * (-.4999993f + q * (.04166399f + q * (-.001385593f + q * 2.319439e-5f)));
      noise[i + 2 * k] = radius[k] * sine;
      noise[i + 2 * k + 1] = radius[k] * cosine;
    }
  }
  memcpy(generator, state, sizeof state);
}

// Systematic resampling without a branch: mark where each particle's offspring end, then take a running maximum.
static void resample(const float *x, float *out, float total) {
  uint32_t marks[N + 2] = {0};
  int64_t position = drand48() * 0x1p32;
  float scale = N * 0x1p32 / total;
  for (int i = 0; i < N; i++) {
    position += (int64_t)(((float *)weights)[i] * scale);
    marks[position >> 32] = i + 1;
  }
  uint32_t parent = 0;
  for (int i = 0; i < N; i++) {
    parent = marks[i] > parent ? marks[i] : parent;
    out[i] = x[parent < N ? parent : N - 1];
  }
}

static const float mu = .042, beta0 = -.141, beta1 = .08, phi = .982, rho = -.742;

// Moves and weighs the particles, and returns the largest log weight.
static float move(floats *x, int t, float shift) {
  float pull = t ? rho * (y[t - 1] - mu) : 0;
  float spread = t ? sqrtf(1 - rho * rho) : 1 / sqrtf(1 - phi * phi);
  float half_square = .5f * (y[t] - mu) * (y[t] - mu);
  float offset = shift + beta0;
  floats tops = (floats){0} - 1e30f;
  fill_noise();
  for (int i = 0; i < VECTORS; i += CHAINS) {
    floats inverse_sd[CHAINS];
    EACH_CHAIN inverse_sd[k] = -beta0 - beta1 * x[i + k];
    exponentiate(inverse_sd);
    EACH_CHAIN x[i + k] = phi * x[i + k] + spread * noise[i + k] + pull * inverse_sd[k];
  }
  for (int i = 0; i < VECTORS; i += CHAINS) {
    floats precision[CHAINS];
    EACH_CHAIN precision[k] = -2 * beta0 - 2 * beta1 * x[i + k];
    exponentiate(precision);
    EACH_CHAIN log_weights[i + k] = log_weights[i + k] - offset - beta1 * x[i + k] - half_square * precision[k];
    EACH_CHAIN tops = larger(tops, log_weights[i + k]);
  }
  float top = tops[0];
  EACH_LANE top = tops[lane] > top ? tops[lane] : top;
  return top;
}

static double log_likelihood(int steps) {
  const floats lowest = (floats){0} - 43;  // keeps a weight's square from being subnormal, which is slow
  double answer = 0;
  float shift = 0;
  int side = 0;
  memset(cloud, 0, sizeof cloud);
  memset(log_weights, 0, sizeof log_weights);
  for (int t = 0; t < steps; t++) {
    float top = move(cloud[side], t, shift);
    floats sums = {0}, squares = {0};
    for (int i = 0; i < VECTORS; i += CHAINS) {
      floats weight[CHAINS];
      EACH_CHAIN weight[k] = larger(log_weights[i + k] - top, lowest);
      exponentiate(weight);
      EACH_CHAIN {
        weights[i + k] = weight[k];
        sums += weight[k];
        squares += weight[k] * weight[k];
      }
    }
    float total = sum(sums);
    shift = top + logf(total / N);
    answer += shift - .9189385332;
    if (total * total < .5 * N * sum(squares)) {
      resample((float *)cloud[side], (float *)cloud[!side], total);
      memset(log_weights, 0, sizeof log_weights);
      side = !side;
      shift = 0;
    }
  }
  return answer;
}

static int ascending(const void *a, const void *b) {
  return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b);
}

int main(void) {
  int steps = 0;
  double seconds[REPEATS], mean = 0;
  while (steps < MAX_STEPS && scanf("%f", y + steps) == 1) steps++;
  for (int word = 0; word < 4; word++) EACH_LANE generator[word][lane] = mrand48();
  for (int i = 0; i < REPEATS; i++) {
    clock_t start = clock();
    mean += log_likelihood(steps) / REPEATS;
    seconds[i] = (double)(clock() - start) / CLOCKS_PER_SEC;
  }
  qsort(seconds, REPEATS, sizeof *seconds, ascending);
  printf("{\"likelihood\": {\"seconds\": %g, \"values\": [%.2f]}}\n", seconds[REPEATS / 2] * ASKED / N, mean);
}
