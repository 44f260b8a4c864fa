#include "checksum.h"

#include <string.h>

static const uint32_t CRC_POLYNOMIAL = 0xedb88320;

/* It takes four bytes at a time. table[k][byte] is the remainder of that byte when k zero bytes follow it. */
uint32_t ct_checksum(ct_bytes data) {
    uint32_t table[4][256];
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t rest = byte;
        for (int k = 0; k < 4; k++) {
            for (int bit = 0; bit < 8; bit++) {
                rest = (rest >> 1) ^ (rest & 1 ? CRC_POLYNOMIAL : 0);
            }
            table[k][byte] = rest;
        }
    }
    uint32_t crc = 0xffffffff;
    size_t i = 0;
    for (; i + 4 <= data.size; i += 4) {
        uint32_t word; /* little-endian, as every stored word is */
        memcpy(&word, data.at + i, sizeof word);
        crc ^= word;
        crc = table[3][crc & 255] ^ table[2][(crc >> 8) & 255] ^ table[1][(crc >> 16) & 255] ^ table[0][crc >> 24];
    }
    for (; i < data.size; i++) {
        crc = table[0][(crc ^ data.at[i]) & 255] ^ (crc >> 8);
    }
    return ~crc;
}
