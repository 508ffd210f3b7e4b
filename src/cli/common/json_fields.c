/* Implements the JSON helpers on top of jansson. */
#include "cli/common/json_fields.h"

#include "cli/common/text.h"

#include <stdio.h>
#include <stdlib.h>

const char *field_text(const json_t *object, const char *key)
{
	const char *text = json_string_value(json_object_get(object, key));

	return text ? text : "";
}

long long field_number(const json_t *object, const char *key)
{
	const json_t *value = json_object_get(object, key);

	return json_is_integer(value) ? json_integer_value(value) : -1;
}

bool field_flag(const json_t *object, const char *key)
{
	return json_is_true(json_object_get(object, key));
}

void print_json(const json_t *value)
{
	json_dumpf(value, stdout, JSON_REAL_PRECISION(6));
	putchar('\n');
}

json_t *json_escaped(const char *bytes)
{
	char *text = text_escape(bytes);
	json_t *string = json_string(text);

	free(text);
	return string;
}
