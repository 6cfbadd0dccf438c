#define ORDER $order  /* the small model's states */
#define DRIVES $drives /* and its inputs */

void ${name}_reset(${name}_state *state)
{
    state->memory = 0;
    for (int k = 0; k < ORDER; k++)
        state->nominal[k] = MODEL_START[k];
    for (int i = 0; i < STATES; i++)
        state->estimate[i] = START[i];
}

int ${name}_step(${name}_state *state, const double *measurement, double *input)
{
    ${name}_state next = *state;
    const double *xi = state->nominal, *known = $known;
    double gap[STATES], innovation[MEASUREMENTS], u[INPUTS];
    if (measurement && !all_finite(measurement, MEASUREMENTS))
        return ${NAME}_BAD_MEASUREMENT;
    const double *v = policy(xi, &next.memory);
    if (!v)
        return ${NAME}_OUT_OF_DOMAIN;

    /* The interface: u = S xi + R v + s + K (P xi + p - x_hat). */
    for (int i = 0; i < STATES; i++)
        gap[i] = plus_row(LIFT_STATE[i], LIFT_P, i, xi, ORDER) - known[i];
    for (int j = 0; j < INPUTS; j++) {
        const double lifted = plus_row(plus_row(0, LIFT_S, j, xi, ORDER), LIFT_R, j, v, DRIVES);
        u[j] = saturated(j, lifted + LIFT_INPUT[j] + plus_row(0, GAIN_K, j, gap, STATES));
    }

    /* The small model, and the observer. */
    for (int k = 0; k < ORDER; k++)
        next.nominal[k] =
            plus_row(plus_row(0, MODEL_F, k, xi, ORDER), MODEL_G, k, v, DRIVES) + MODEL_OFFSET[k];
    for (int k = 0; k < MEASUREMENTS; k++)
        innovation[k] =
            measurement ? measurement[k] - plus_row(0, PLANT_C, k, known, STATES) : 0;
    for (int i = 0; i < STATES; i++)
        next.estimate[i] =
            predicted(i, known, u) + plus_row(0, GAIN_L, i, innovation, MEASUREMENTS);
    if (!all_finite(u, INPUTS) || !all_finite(next.estimate, STATES))
        return ${NAME}_BAD_MEASUREMENT;

    *state = next;
    for (int j = 0; j < INPUTS; j++)
        input[j] = u[j];
    return ${NAME}_OK;
}
