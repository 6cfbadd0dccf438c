void ${name}_reset(${name}_state *state)
{
    state->memory = 0;
    for (int i = 0; i < STATES; i++)
        state->nominal[i] = state->estimate[i] = START[i];
}

int ${name}_step(${name}_state *state, const double *measurement, double *input)
{
    ${name}_state next = *state;
    double gap[STATES], innovation[MEASUREMENTS], u[INPUTS];
    if (measurement && !all_finite(measurement, MEASUREMENTS))
        return ${NAME}_BAD_MEASUREMENT;
    const double *planned = policy(state->nominal, &next.memory);
    if (!planned)
        return ${NAME}_OUT_OF_DOMAIN;

    /* The nominal model, rounded to its lattice. */
    moved(state->nominal, planned, next.nominal);
    for (int i = 0; i < STATES; i++) {
        gap[i] = state->nominal[i] - state->estimate[i];
        if (LATTICE[i] > 0)
            next.nominal[i] = floor(next.nominal[i] / LATTICE[i] + 0.5) * LATTICE[i];
    }

    /* The interface: u = u_bar + K (x_bar - x_hat), within the actuators' range. */
    for (int j = 0; j < INPUTS; j++)
        u[j] = saturated(j, planned[j] + plus_row(0, GAIN_K, j, gap, STATES));

    /* The observer: x_hat' = f(x_hat, u) + L (y - C x_hat). */
    for (int k = 0; k < MEASUREMENTS; k++)
        innovation[k] =
            measurement ? measurement[k] - plus_row(0, PLANT_C, k, state->estimate, STATES) : 0;
    moved(state->estimate, u, next.estimate);
    for (int i = 0; i < STATES; i++)
        next.estimate[i] += plus_row(0, GAIN_L, i, innovation, MEASUREMENTS);
    if (!all_finite(u, INPUTS) || !all_finite(next.estimate, STATES))
        return ${NAME}_BAD_MEASUREMENT;

    *state = next;
    for (int j = 0; j < INPUTS; j++)
        input[j] = u[j];
    return ${NAME}_OK;
}
