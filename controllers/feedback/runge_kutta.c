/* to = from + length * slopes. */
static void along(const double *from, double length, const double *slopes, double *to)
{
    for (int i = 0; i < STATES; i++)
        to[i] = from[i] + product(length, slopes[i]);
}

/* One sampling time, in $substeps steps of the classical Runge-Kutta method. */
static void moved(const double *x, const double *u, double *result)
{
    const double length = $duration / $substeps;
    double k1[STATES], k2[STATES], k3[STATES], k4[STATES], trial[STATES];
    for (int i = 0; i < STATES; i++)
        result[i] = x[i];
    for (int substep = 0; substep < $substeps; substep++) {
        slope(result, u, k1);
        along(result, length / 2, k1, trial);
        slope(trial, u, k2);
        along(result, length / 2, k2, trial);
        slope(trial, u, k3);
        along(result, length, k3, trial);
        slope(trial, u, k4);
        for (int i = 0; i < STATES; i++)
            trial[i] = k1[i] + k4[i] + 2 * (k2[i] + k3[i]);
        along(result, length / 6, trial, result);
    }
}

