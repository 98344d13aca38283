/* The entropy coder for one stream of symbols, in either direction. The reference is `codec/entropy/reference.py`.
 *
 * A decoder reads the ANS words in place. An encoder only lists the symbols, and constriction then writes the words.
 * An "entry" is a symbol's index in its probability table.
 */
#pragma once

#include "kernel.h"

#define SCALE_COUNT 72
#define LOGISTIC_TABLES 276
#define FLAG_TABLES 256
/* A decoder finds an entry quickly by cutting the range of probabilities into this many equal buckets. */
#define BUCKETS 1024
/* In `Coder.pushes`, this stands in place of a table's number where every symbol has a table of its own. */
#define MIXED_TABLES -1

/* A table set: the logistic tables, and then the flag tables. */
typedef struct {
    /* The cumulative frequency at which each entry starts, table after table. Each table ends with the total. */
    const uint32_t *starts;
    /* For each table, the index in `starts` at which it begins. */
    const int32_t *firsts;
    /* For each logistic table, the largest offset from the mean that has an entry. Larger ones are escaped. */
    const int32_t *radii;
    /* For each logistic table and bucket, the entry in which the bucket begins. `prepare_table_set` fills this. */
    uint16_t buckets[LOGISTIC_TABLES][1025];
    /* Lookup tables for computing a CRC-32 sixteen bytes at a time. `prepare_table_set` fills this. */
    uint32_t crc[16][256];
} TableSet;

/* Fill the lookup tables of a table set whose pointers have been set. */
KERNEL void prepare_table_set(TableSet *table_set);

/* A growing array. `count` and `capacity` are in items, whose size its user knows. */
typedef struct {
    void *items;
    int64_t count, capacity;
} List;

typedef struct {
    const TableSet *table_set;
    /* 1 for an encoder, 0 for a decoder. */
    int encoding;
    /* Set when memory has run out. Calls then give zeros, and finishing the stream raises the error. */
    int failed;
    /* The CRC-32 of all symbols so far. */
    uint32_t checksum;

    /* A decoder's ANS state, its words, and how many of them are left. It reads them from the end. */
    uint64_t state;
    const uint32_t *words;
    int64_t left;

    /* What an encoder has been given, as pairs of int32: a table and its count of symbols, or for one uniform
     * symbol, minus its size and its value. */
    List runs;
    /* The uint16 entries of the runs that have a table, in order. */
    List run_entries;

    /* The work that `next_pushes` has prepared for constriction, as pairs of int32: a table and its count of symbols.
     * One call of constriction for each short run would be slow, so short runs are joined as MIXED_TABLES. */
    List pushes;
    /* The int32 entries of all those symbols. */
    List entries;
    /* For each symbol under MIXED_TABLES, three floats: a table of three entries, one of which has its range. */
    List weights;

    /* Working memory of int32, which each batch uses anew. */
    List scratch;
} Coder;

/* Make an encoder, or a decoder of `count` ANS words. Return NULL if memory has run out.
 * The caller keeps the table set and the words alive for as long as the coder. */
KERNEL Coder *new_coder(const TableSet *table_set, int encoding, const uint32_t *words, int64_t count);
KERNEL void free_coder(Coder *coder);

/* Move the last symbols that an encoder still holds into its `pushes`, `entries` and `weights`.
 * The last go first, since ANS is a stack. Return 0 when no symbol is left. */
KERNEL int next_pushes(Coder *coder);

/* Each of the next four functions codes one batch of `count` symbols.
 * An encoder reads the symbols from the last argument, and a decoder writes them there. */

/* Code integers, each with its own mean and scale index.
 * Means have FRACTION_BITS and lie within 2**30 of zero. Decoded symbols may lie anywhere within 2**24 of zero. */
KERNEL void code_logistic(Coder *coder, int64_t count, const int32_t *mean, const uint8_t *scale_index, int32_t *symbols);

/* Code flags of 0 or 1, each with the flag table whose number is in `table`. */
KERNEL void code_flags(Coder *coder, int64_t count, const uint8_t *table, uint8_t *flags);

/* Code flags of 0 or 1, after naming a flag table for each context. `contexts` run from 0 to `context_count - 1`.
 * The reference is `code_flags` in `codec/entropy/adaptive.py`. */
KERNEL Status code_named_flags(Coder *coder, int64_t count, const int32_t *contexts, int64_t context_count,
                               uint8_t *flags);

/* Code integers that are uniform from 0 to their size less one. Sizes run from 1 to 2**23. */
KERNEL void code_uniform(Coder *coder, int64_t count, const int32_t *sizes, int32_t *values);
