/* Helpers that read, build and print the JSON of requests, answers and reports. */
#ifndef COPSE_CLI_COMMON_JSON_FIELDS_H
#define COPSE_CLI_COMMON_JSON_FIELDS_H

#include <jansson.h>
#include <stdbool.h>

/* Read a field of an object. One that is missing or null reads as "", -1 or false. */
const char *field_text(const json_t *object, const char *key);
long long field_number(const json_t *object, const char *key);
bool field_flag(const json_t *object, const char *key);
/* Print a value as one line on standard output. */
void print_json(const json_t *value);

/* Make a JSON string of any bytes, escaped as by text_escape(). */
json_t *json_escaped(const char *bytes);

#endif
