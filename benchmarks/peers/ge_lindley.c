/* GE maximum likelihood and Lindley's estimates under the prior 1 / (alpha lam), derived by hand.
 *
 * alpha is profiled out, so Newton's method runs on log lam alone, from the method of moments.
 * The loops over observations vectorise under -Ofast with glibc's libmvec.
 */
#include <math.h>

static void fit(const double *restrict x, int n, double *out) {
    double sum = 0, squares = 0;
    for (int i = 0; i < n; i++) {
        sum += x[i];
        squares += x[i] * x[i];
    }
    double mean = sum / n, ratio2 = mean * mean / (squares / n - mean * mean);
    double lam = 1.2825 * ratio2 / sqrt(ratio2 + 0.65) / mean, alpha = 1, s1 = 0, s2 = 0, s3 = 0;

    for (int iteration = 0; iteration < 50; iteration++) {
        double q = 0;
        s1 = s2 = s3 = 0;
        for (int i = 0; i < n; i++) {
            double e = exp(-lam * x[i]), w = x[i] / (1 - e);
            q -= log(1 - e);
            s1 += w * e;
            s2 += w * w * e;
            s3 += w * w * w * e * (1 + e);
        }
        alpha = n / q;
        double slope = n / lam - sum + (alpha - 1) * s1;
        double curvature = -n / (lam * lam) - (alpha - 1) * s2 + alpha * s1 * s1 / q;
        double step = fmax(-1, fmin(1, slope / fabs(lam * curvature + slope)));
        if (fabs(step) < 1e-8) break;
        lam *= exp(step);
    }

    double u = n / (alpha * alpha), v = -s1, w = n / (lam * lam) + (alpha - 1) * s2, det = u * w - v * v;
    double t11 = w / det, t12 = -v / det, t22 = u / det;
    double l30 = 2 * u / alpha, l12 = -s2, l03 = 2 * n / (lam * lam * lam) + (alpha - 1) * s3;
    double pull_alpha = -1 / alpha + (l30 * t11 + l12 * t22) / 2;
    double pull_lam = -1 / lam + (2 * l12 * t12 + l03 * t22) / 2;
    out[0] = alpha;
    out[1] = lam;
    out[2] = alpha + t11 * pull_alpha + t12 * pull_lam;
    out[3] = lam + t12 * pull_alpha + t22 * pull_lam;
}

void fit_all(const double *x, int replicates, int n, double *out) {
    for (long r = 0; r < replicates; r++) fit(x + r * n, n, out + 4 * r);
}
