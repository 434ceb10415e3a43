/* A worst-of memory autocall under local volatility, as a desk would write it for one core:
   scrambled Sobol points, a Brownian bridge, principal components across assets, log-Euler steps in
   float32, and blocks of paths that stay in cache. note_baseline.py builds and drives it. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define BLOCK 128
#define BITS 30
#define EACH(i) _Pragma("omp simd") for (int i = 0; i < BLOCK; i++)

/* Acklam's rational approximation, without a branch. */
static inline float normal_quantile(float u) {
    float q = u - 0.5f, r = q * q, t = sqrtf(-2 * logf(fminf(u, 1 - u)));
    float centre = q * (((((-39.6968303f * r + 220.946098f) * r - 275.92851f) * r + 138.357752f) * r - 30.6647981f) * r + 2.50662828f)
                 / (((((-54.4760988f * r + 161.585837f) * r - 155.69898f) * r + 66.8013119f) * r - 13.2806816f) * r + 1);
    float tail = (((((-0.007784894f * t - 0.322396458f) * t - 2.40075828f) * t - 2.54973254f) * t + 4.37466414f) * t + 2.93816398f)
               / ((((0.00778469571f * t + 0.32246713f) * t + 2.44513414f) * t + 3.75440866f) * t + 1);
    return fabsf(q) < 0.47575f ? centre : copysignf(tail, q);
}

/* The mean payment on the first `paths` points of one scrambled Sobol sequence, per unit of notional.
   bridge: (steps, 3) middle, left and right; weights: (steps, 3) left, right and deviation.
   vols: (steps, assets, nodes), on log-moneyness from `low` in steps of `width`. */
double note(int paths, int steps, int assets, const uint32_t *directions, const uint32_t *shifts,
            const int *bridge, const float *weights, const float *mix, const float *vols, int nodes,
            float low, float width, const float *carry, float length, int watch_every, int date_every,
            const float *call_levels, const float *discounts, float coupon, float coupon_level, float knock_in) {
    int dim = steps * assets;
    uint32_t (*first)[BLOCK] = calloc(dim, sizeof *first);
    float (*motion)[assets][BLOCK] = calloc(steps + 1, sizeof *motion);
    for (int d = 0; d < dim; d++)
        for (int i = 1; i < BLOCK; i++) first[d][i] = first[d][i & (i - 1)] ^ directions[d * BITS + __builtin_ctz(i)];
    double total = 0;
    for (int start = 0; start < paths; start += BLOCK) {
        for (int d = 0; d < dim; d++) {
            uint32_t high = shifts[d];
            for (int rest = start; rest; rest &= rest - 1) high ^= directions[d * BITS + __builtin_ctz(rest)];
            const int *at = bridge + 3 * (d / assets);
            const float *by = weights + 3 * (d / assets);
            float *middle = motion[at[0]][d % assets], *left = motion[at[1]][d % assets], *right = motion[at[2]][d % assets];
            EACH(i) middle[i] = by[0] * left[i] + by[1] * right[i]
                              + by[2] * normal_quantile(((int)((first[d][i] ^ high) >> 7) + 0.5f) * 0x1p-23f);
        }
        float logs[assets][BLOCK], worst[BLOCK], lowest[BLOCK], alive[BLOCK], owed[BLOCK], paid[BLOCK];
        for (int a = 0; a < assets; a++) EACH(i) logs[a][i] = 0;
        EACH(i) lowest[i] = 1e9f, alive[i] = 1, owed[i] = paid[i] = 0;
        for (int s = 0; s < steps; s++) {
            EACH(i) worst[i] = 1e9f;
            for (int a = 0; a < assets; a++) {
                float noise[BLOCK] = {0};
                const float *table = vols + (s * assets + a) * nodes, drift = carry[s * assets + a];
                for (int f = 0; f < assets; f++) EACH(i) noise[i] += mix[a * assets + f] * (motion[s + 1][f][i] - motion[s][f][i]);
                EACH(i) {
                    float place = fminf(fmaxf((logs[a][i] - low) / width, 0), nodes - 1.001f);
                    int k = (int)place;
                    float vol = table[k] + (place - k) * (table[k + 1] - table[k]);
                    logs[a][i] += drift + vol * (noise[i] - 0.5f * vol * length);
                    worst[i] = fminf(worst[i], logs[a][i]);
                }
            }
            if ((s + 1) % watch_every == 0) EACH(i) lowest[i] = fminf(lowest[i], worst[i]);
            if ((s + 1) % date_every == 0) {
                int date = s / date_every;
                float call = logf(call_levels[date]), earns = logf(coupon_level);
                EACH(i) {
                    float called = worst[i] >= call, due = worst[i] >= earns;
                    paid[i] += discounts[date] * alive[i] * (called + due * (owed[i] + coupon));
                    owed[i] = (owed[i] + coupon) * (1 - due), alive[i] *= 1 - called;
                }
            }
        }
        float sum = 0, level = logf(knock_in), discount = discounts[steps / date_every - 1];
        EACH(i) paid[i] += discount * alive[i] * (lowest[i] < level ? expf(fminf(worst[i], 0)) : 1);
        for (int i = 0; i < BLOCK; i++) sum += paid[i];
        total += sum;
    }
    free(first), free(motion);
    return total / paths;
}
