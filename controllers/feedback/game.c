void ${name}_reset(${name}_state *state)
{
    state->row = state->gain = 0;
    for (int i = 0; i < STATES; i++)
        state->estimate[i] = START[i];
}

int ${name}_step(${name}_state *state, const double *measurement, double *input)
{
    double innovation[MEASUREMENTS], m[STATES], sheared[STATES];
    double gap[STATES], u[INPUTS], next[STATES];
    const long gain = state->gain;
    long row = state->row;
    if (measurement && !all_finite(measurement, MEASUREMENTS))
        return ${NAME}_BAD_MEASUREMENT;
    if (row < -1 || row >= ${rows}L || gain < 0 || gain > ${steady}L)
        return ${NAME}_OUT_OF_DOMAIN;

    /* The corrected estimate, and its cell. */
    for (int k = 0; k < MEASUREMENTS; k++)
        innovation[k] =
            measurement ? measurement[k] - plus_row(0, PLANT_C, k, state->estimate, STATES) : 0;
    for (int i = 0; i < STATES; i++) {
        const double *M = &GAIN_M[gain * STATES * MEASUREMENTS];
        m[i] = state->estimate[i] + plus_row(0, M, i, innovation, MEASUREMENTS);
        gap[i] = REST_X[i] - m[i];
    }
    for (int i = 0; i < STATES; i++)
        sheared[i] = plus_row(0, &SHEAR[gain * STATES * STATES], i, m, STATES);
    const long cell = locate(sheared);

    /* The policy; or, once the task is over, the way to rest. */
    row = row < 0 || cell < 0 ? -1 : following_at(row * ${cells}L + cell) - 1;
    for (int j = 0; j < INPUTS; j++) {
        u[j] = saturated(j, REST_U[j] + plus_row(0, GAIN_K, j, gap, STATES));
        if (row >= 0)
            u[j] = CHOICES[action_at(row * ${cells}L + cell) * INPUTS + j];
    }

    for (int i = 0; i < STATES; i++)
        next[i] = predicted(i, m, u);
    if (!all_finite(u, INPUTS) || !all_finite(next, STATES))
        return ${NAME}_BAD_MEASUREMENT;
    state->row = row;
    state->gain = gain < ${steady}L ? gain + 1 : gain;
    for (int i = 0; i < STATES; i++)
        state->estimate[i] = next[i];
    for (int j = 0; j < INPUTS; j++)
        input[j] = u[j];
    return ${NAME}_OK;
}
