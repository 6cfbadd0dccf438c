static void moved(const double *x, const double *u, double *next)
{
    for (int i = 0; i < STATES; i++)
        next[i] = predicted(i, x, u);
}

