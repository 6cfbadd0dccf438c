static long ${table}_at(long index)
{
    long low = 0, high = ${count}L;
    while (high - low > 1) {
        const long middle = low + (high - low) / 2;
        if ((long)${TABLE}_STARTS[middle] <= index)
            low = middle;
        else
            high = middle;
    }
    return (long)${TABLE}_VALUES[low];
}
