void ${name}_reset(${name}_state *state)
{
    state->memory = 0;
    for (int k = 0; k < $order; k++)
        state->nominal[k] = NOMINAL_START[k];
    for (int i = 0; i < STATES; i++)
        state->estimate[i] = START[i];
}

int ${name}_step(${name}_state *state, const double *measurement, double *input)
{
    ${name}_state next = *state;
    const double *known = $known;
    double gap[STATES], innovation[MEASUREMENTS], u[INPUTS];
    if (measurement && !all_finite(measurement, MEASUREMENTS))
        return ${NAME}_BAD_MEASUREMENT;
    const double *planned = policy(state->nominal, &next.memory);
    if (!planned)
        return ${NAME}_OUT_OF_DOMAIN;
    next_nominal(state->nominal, planned, next.nominal);

    /* The interface: u = u_bar + K (x_bar - x_hat). */
    for (int i = 0; i < STATES; i++)
        gap[i] = $x_bar - known[i];
    for (int j = 0; j < INPUTS; j++)
        u[j] = saturated(j, $u_bar + plus_row(0, GAIN_K, j, gap, STATES));

    /* The observer: x_hat' = f(x_hat, u) + L (y - C x_hat). */
    for (int k = 0; k < MEASUREMENTS; k++)
        innovation[k] = measurement ? measurement[k] - plus_row(0, PLANT_C, k, known, STATES) : 0;
    moved(known, u, next.estimate);
    for (int i = 0; i < STATES; i++)
        next.estimate[i] += plus_row(0, GAIN_L, i, innovation, MEASUREMENTS);
    if (!all_finite(u, INPUTS) || !all_finite(next.estimate, STATES))
        return ${NAME}_BAD_MEASUREMENT;

    *state = next;
    for (int j = 0; j < INPUTS; j++)
        input[j] = u[j];
    return ${NAME}_OK;
}
