#define ORDER $order  /* the small model's states */
#define DRIVES $drives /* and its inputs */

/* Row i of P xi + p. */
static double lifted_state(int i, const double *xi)
{
    return plus_row(LIFT_STATE[i], LIFT_P, i, xi, ORDER);
}

/* Row j of S xi + R v + s. */
static double lifted_input(int j, const double *xi, const double *v)
{
    return plus_row(plus_row(0, LIFT_S, j, xi, ORDER), LIFT_R, j, v, DRIVES) + LIFT_INPUT[j];
}

static void next_nominal(const double *xi, const double *v, double *next)
{
    for (int k = 0; k < ORDER; k++)
        next[k] =
            plus_row(plus_row(0, MODEL_F, k, xi, ORDER), MODEL_G, k, v, DRIVES) + MODEL_OFFSET[k];
}

