/* The checksum of HDF5's filter "fletcher32", for chunks that are written past the library. */
#include "native.h"

/* With end-around carries, a sum is 0 only if all its terms are. */
INLINED uint64_t folded(uint64_t sum)
{
    return sum ? (sum - 1) % 65535 + 1 : 0;
}

/* Of so many big-endian words of 16 bits. */
CLONED void fletcher32(i64 words, const unsigned char *data, i64 *checksum)
{
    uint64_t low = 0, high = 0;
    for (i64 first = 0; first < words; first += 256) {
        uint32_t count = words - first < 256 ? words - first : 256, plain = 0, weighted = 0;
        const unsigned char *bytes = data + 2 * first;
        for (uint32_t k = 0; k < count; k++) {
            uint32_t word = bytes[2 * (i64)k] << 8 | bytes[2 * (i64)k + 1];
            plain += word, weighted += (count - k) * word;
        }
        high = folded(high + count * low + weighted);
        low = folded(low + plain);
    }
    *checksum = high << 16 | low;
}
