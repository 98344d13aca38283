/* One stream of symbols, in either direction. The reference is `codec/entropy/reference.py`.
 *
 * A decoder reads the ANS words in place. An encoder only lists what constriction is to push.
 */
#pragma once

#include "kernel.h"

#define SCALE_COUNT 72
#define LOGISTIC_TABLES 276
#define FLAG_TABLES 256
#define BUCKETS 1024
#define MIXED_TABLES -1

typedef struct {
    /* Where each entry's range starts, table after table, each closed by the total. Flag tables come last. */
    const uint32_t *starts;
    /* For each table: its place in `starts`, and a logistic one's radius. */
    const int32_t *firsts, *radii;
    /* By scale index, and then by the fraction of a mean. */
    const uint16_t *table_of;
    /* `prepare_bank` fills these: the entry in which each equal part of a table begins, and the CRC's tables. */
    uint16_t buckets[LOGISTIC_TABLES][1025];
    uint32_t crc[16][256];
} Bank;

KERNEL void prepare_bank(Bank *bank);

typedef struct {
    void *items;
    int64_t count, room;
} List;

typedef struct {
    const Bank *bank;
    int encoding;
    /* Set when memory has run out. Calls then give zeros, and finishing the stream raises the error. */
    int failed;
    uint32_t checksum;
    /* A decoder's state, and the words that it has not read. */
    uint64_t state;
    const uint32_t *words;
    int64_t left;
    /* What an encoder has been given: int32 pairs of a table and a count, or of minus a uniform size and its value; and
     * the uint16 entries of those tables. */
    List runs, held;
    /* The work that `next_pushes` has for constriction: int32 pairs of a table and a count, and all their int32 entries.
     * A call for each short run would be slow, so those are MIXED_TABLES: each symbol has a table of three entries,
     * one of which has its range. `weights` has three floats for each. */
    List pushes, entries, weights;
    List scratch;
} Coder;

KERNEL Coder *new_coder(const Bank *bank, int encoding, const uint32_t *words, int64_t count);
KERNEL void free_coder(Coder *coder);
/* Take the last of what an encoder still holds, since ANS is a stack. Gives 0 when nothing is left. */
KERNEL int next_pushes(Coder *coder);

/* Each call is one batch. An encoder reads the last argument, and a decoder fills it.
 * Means have FRACTION_BITS and lie within 2**30 of zero. Decoded symbols may lie anywhere within 2**24. */
KERNEL void code_logistic(Coder *coder, int64_t count, const int32_t *mean, const uint8_t *scale_index, int32_t *symbols);
KERNEL void code_flags(Coder *coder, int64_t count, const uint8_t *table, uint8_t *flags);
/* Sizes run from 1 to 2**23. */
KERNEL void code_uniform(Coder *coder, int64_t count, const int32_t *sizes, int32_t *values);
