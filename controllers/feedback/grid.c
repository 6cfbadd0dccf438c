void ${name}_reset(${name}_state *state)
{
    state->memory = 0;
    for (int i = 0; i < STATES; i++)
        state->nominal[i] = state->estimate[i] = START[i];
}

int ${name}_step(${name}_state *state, const double *measurement, double *input)
{
    ${name}_state next;
    double gap[STATES], innovation[MEASUREMENTS], u[INPUTS];
    if (measurement && !all_finite(measurement, MEASUREMENTS))
        return ${NAME}_BAD_MEASUREMENT;
    next.memory = state->memory;
    const double *planned = policy(state->nominal, &next.memory);
    if (!planned)
        return ${NAME}_OUT_OF_DOMAIN;

    /* The interface: u = u_bar + K (x_bar - x_hat). */
    for (int i = 0; i < STATES; i++)
        gap[i] = state->nominal[i] - state->estimate[i];
    for (int j = 0; j < INPUTS; j++)
        u[j] = saturated(j, planned[j] + plus_row(0, GAIN_K, j, gap, STATES));

    /* The nominal model, and the observer. */
    for (int k = 0; k < MEASUREMENTS; k++)
        innovation[k] =
            measurement ? measurement[k] - plus_row(0, PLANT_C, k, state->estimate, STATES) : 0;
    for (int i = 0; i < STATES; i++) {
        next.nominal[i] = predicted(i, state->nominal, planned);
        next.estimate[i] =
            predicted(i, state->estimate, u) + plus_row(0, GAIN_L, i, innovation, MEASUREMENTS);
    }
    if (!all_finite(u, INPUTS) || !all_finite(next.estimate, STATES))
        return ${NAME}_BAD_MEASUREMENT;

    *state = next;
    for (int j = 0; j < INPUTS; j++)
        input[j] = u[j];
    return ${NAME}_OK;
}
