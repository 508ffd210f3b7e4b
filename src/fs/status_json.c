/* Implements the status attributes with jansson. */
#include "copse/fs/status_json.h"

#include <stdio.h>
#include <string.h>

#define NUMBER_TEXT_MAX 24 /* Bytes: any 64-bit number. */

static json_t *number_or_null(int64_t number)
{
	return number == UNKNOWN ? json_null() : json_integer(number);
}

static json_t *name_or_null(const struct peer *peer, peer_id other)
{
	return other ? json_string(peer_name_of(peer, other)) : json_null();
}

static json_t *name_array(const struct peer *peer, const peer_id *peers, uint32_t count)
{
	json_t *list = json_array();

	for (uint32_t i = 0; i < count; i++)
		json_array_append_new(list, json_string(peer_name_of(peer, peers[i])));
	return list;
}

json_t *status_json(const struct peer *peer, const struct file_status *status)
{
	static const char *const states[] = {[STATE_CURRENT] = "current",
					     [STATE_BEHIND] = "behind",
					     [STATE_CUT_OFF] = "cut-off",
					     [STATE_ABSENT] = "absent"};
	json_t *object = json_object();

	json_object_set_new(object, "version", json_integer((json_int_t)status->version));
	json_object_set_new(object, "epoch", json_integer((json_int_t)status->epoch));
	json_object_set_new(object, "lag", number_or_null(status->lag));
	json_object_set_new(object, "lag_bound", json_integer((json_int_t)status->lag_bound));
	json_object_set_new(object, "staleness_ms", number_or_null(status->staleness_ms));
	json_object_set_new(object, "state", json_string(states[status->state]));
	json_object_set_new(object, "root", name_or_null(peer, status->root));
	json_object_set_new(object, "shadows", name_array(peer, status->shadows, status->shadow_count));
	json_object_set_new(object, "parent", name_or_null(peer, status->parent));
	json_object_set_new(object, "children", name_array(peer, status->children, status->child_count));
	json_object_set_new(object, "ancestors", name_array(peer, status->ancestors, status->depth));
	json_object_set_new(object, "depth", json_integer(status->depth));
	json_object_set_new(object, "replicas", json_integer(status->replicas));
	json_object_set_new(object, "window", json_integer(status->window));
	return object;
}

static char *copy_of(const char *text)
{
	return duplicate(text, strlen(text) + 1);
}

static char *join_names(const json_t *list)
{
	size_t capacity = 1;

	for (size_t i = 0; i < json_array_size(list); i++)
		capacity += json_string_length(json_array_get(list, i)) + 1;

	char *text = allocate(capacity), *end = text;

	for (size_t i = 0; i < json_array_size(list); i++) {
		const json_t *name = json_array_get(list, i);

		if (i)
			*end++ = ',';
		if (json_is_string(name))
			end = stpcpy(end, json_string_value(name));
	}
	return text;
}

char *status_text(const char *key, const json_t *value)
{
	char number[NUMBER_TEXT_MAX];

	if (json_is_array(value))
		return join_names(value);
	if (json_is_string(value))
		return copy_of(json_string_value(value));
	if (!json_is_integer(value))
		return copy_of(strcmp(key, "parent") ? "unknown" : "");
	snprintf(number, sizeof(number), "%" JSON_INTEGER_FORMAT, json_integer_value(value));
	return copy_of(number);
}
