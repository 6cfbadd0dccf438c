/* Input j, within the actuators' range. A side with no limit stays open, so an overflow shows. */
static double saturated(int j, double wanted)
{
    if (wanted < LEAST[j] && LEAST[j] > -DBL_MAX)
        return LEAST[j];
    return wanted > MOST[j] && MOST[j] < DBL_MAX ? MOST[j] : wanted;
}

