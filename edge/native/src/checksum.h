/* The checksum of a zip's members and of a monitor's saved state. Private to the core. */
#ifndef CELLTIDE_CHECKSUM_H
#define CELLTIDE_CHECKSUM_H

#include "format.h"

/* The CRC-32, as zip and zlib compute it. */
uint32_t ct_checksum(ct_bytes data);

#endif
