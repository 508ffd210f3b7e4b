/* Helpers that read, build and print the JSON of requests, answers and reports. */
#ifndef COPSE_CLI_COMMON_JSON_FIELDS_H
#define COPSE_CLI_COMMON_JSON_FIELDS_H

#include <jansson.h>
#include <stdbool.h>

/* Fields of an answer. What is missing or null reads as "", -1 and false. */
const char *field_text(const json_t *object, const char *key);
long long field_number(const json_t *object, const char *key);
bool field_flag(const json_t *object, const char *key);
/* As one line on standard output. */
void print_json(const json_t *value);

/* Any bytes as a JSON string, escaped as by text_escape(). */
json_t *json_escaped(const char *bytes);

#endif
