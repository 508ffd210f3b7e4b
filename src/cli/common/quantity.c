/* Implements the parsers of numbers, times and sizes, and their error messages. */
#include "cli/common/quantity.h"

#include "cli/common/text.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

static const struct {
	const char *names[5];
	usec length;
} UNITS[] = {
	{{"ms", "msec"}, MILLISECONDS(1)},
	{{"s", "sec", "secs", "second", "seconds"}, SECONDS(1)},
	{{"m", "min", "mins", "minute", "minutes"}, SECONDS(60)},
	{{"h", "hr", "hour", "hours"}, SECONDS(3600)},
	{{"d", "day", "days"}, SECONDS(24 * 3600)},
	{{"w", "week", "weeks"}, SECONDS(7 * 24 * 3600)},
};

/* Skip white space, and what pasting and unit files leave around a value: quotes, no-break spaces and a
 * byte-order mark. */
static const char *skip_padding(const char *text)
{
	static const char *const PADDING[] = {" ",      "\t",     "\n",     "\r",     "\v",
					      "\f",     "\"",     "'",      "\u00a0", "\u202f",
					      "\ufeff", "\u2018", "\u2019", "\u201c", "\u201d"};

	for (size_t i = 0; i < COUNT(PADDING);) {
		bool found = strncmp(text, PADDING[i], strlen(PADDING[i])) == 0;

		text += found ? strlen(PADDING[i]) : 0;
		i = found ? 0 : i + 1;
	}
	return text;
}

bool word_is(const char *text, const char *word)
{
	text = skip_padding(text);
	return strncasecmp(text, word, strlen(word)) == 0 && !*skip_padding(text + strlen(word));
}

/* Read one digit or more. A huge number saturates above every limit, so that it cannot wrap into range. */
static bool take_digits(const char **at, uint64_t *number)
{
	const char *start = *at;

	for (*number = 0; isdigit((unsigned char)**at); ++*at)
		*number = LESSER(*number * 10 + (uint64_t)(**at - '0'), BYTES_MAX + BYTES_MAX / 2);
	return *at > start;
}

bool number_parse(const char *text, uint32_t min, uint32_t max, uint32_t *number)
{
	uint64_t value;

	text = skip_padding(text);
	if (!take_digits(&text, &value) || *skip_padding(text) || value < min || value > max)
		return false;
	*number = (uint32_t)value;
	return true;
}

static bool take_decimal(const char **at, double *number)
{
	uint64_t whole;
	double place = 1;

	if (!take_digits(at, &whole) && !(**at == '.' && isdigit((unsigned char)(*at)[1])))
		return false;
	*number = (double)whole;
	if (**at == '.')
		for (++*at; isdigit((unsigned char)**at); ++*at) {
			place /= 10;
			*number += place * (**at - '0');
		}
	return true;
}

/* Read a unit of time and return its length, or 0 if there is no such unit. */
static usec take_unit(const char **at)
{
	const char *name = *at;

	while (isalpha((unsigned char)**at))
		++*at;
	size_t size = (size_t)(*at - name);

	for (size_t i = 0; i < COUNT(UNITS); i++)
		for (size_t j = 0; j < COUNT(UNITS[i].names) && UNITS[i].names[j]; j++)
			if (strlen(UNITS[i].names[j]) == size &&
			    strncasecmp(UNITS[i].names[j], name, size) == 0)
				return UNITS[i].length;
	return 0;
}

/* Explain why there is no number, or no unit, at `at`. */
static const char *explain_syntax_error(const char *at, const char *otherwise)
{
	if (*at == ',')
		return "a comma could mark decimals or thousands";
	if (*at == ':')
		return "a colon could follow hours or minutes";
	return *at == '-' ? "it is negative" : otherwise;
}

/* read_time() and read_size() return NULL, or the reason why the text is refused. */
static const char *read_time(const char *text, usec *time)
{
	const char *first = skip_padding(text);
	double total = 0, number;

	for (const char *at = first; *at; at = skip_padding(at)) {
		bool alone = at == first;

		if (!take_decimal(&at, &number))
			return explain_syntax_error(at, "a number is missing");
		const char *name = at = skip_padding(at);
		usec unit = alone && !*at ? SECONDS(1) : take_unit(&at);

		if (unit == 0)
			return explain_syntax_error(name,
						    at == name ? "a number has no unit"
							       : "the unit is none of ms, s, m, h, d and w");
		if (alone && word_is(name, "m") && *name == 'M')
			return "a capital M could mean months or minutes";
		total += number * (double)unit;
	}
	if (total < (double)MILLISECONDS(1) || total > (double)TIME_MAX)
		return *first ? "it is out of range" : "it is empty";
	*time = (usec)total;
	return NULL;
}

static const char *read_size(const char *text, uint64_t *bytes)
{
	static const char PREFIXES[] = "KMGTPE";
	const char *at = skip_padding(text);
	double number;

	if (!take_decimal(&at, &number))
		return explain_syntax_error(at, "a number is missing");
	at = skip_padding(at);
	const char *prefix = *at ? strchr(PREFIXES, toupper((unsigned char)*at)) : NULL;
	const char *rest = prefix ? at + 1 : at;
	bool decimal = word_is(rest, "B");

	if (!decimal && !word_is(rest, "") && !(prefix && (word_is(rest, "iB") || word_is(rest, "i"))))
		return explain_syntax_error(at,
					    "the unit is none of K, M, G, T and P, with or without B or iB");
	for (const char *step = PREFIXES; prefix && step <= prefix; step++)
		number *= decimal ? 1000 : (double)KIB;
	if (number < 1 || number > (double)BYTES_MAX)
		return "it is out of range";
	if (!prefix && strchr(text, '.'))
		return "with no unit, a point could mark decimals or thousands";
	*bytes = (uint64_t)(number + 0.25); /* A decimal fraction may come out slightly too low. */
	return NULL;
}

bool time_parse(const char *text, usec *time)
{
	return !read_time(text, time);
}

bool size_parse(const char *text, uint64_t *bytes)
{
	return !read_size(text, bytes);
}

bool number_option(const char *name, const char *text, uint32_t min, uint32_t max, uint32_t *number)
{
	if (number_parse(text, min, max, number))
		return true;
	complain("bad value '%s' for --%s", text, name);
	return advise("give a whole number from %u to %u", min, max);
}

bool time_option(const char *name, const char *text, usec *time)
{
	const char *cause = read_time(text, time);

	if (!cause)
		return true;
	complain("bad value '%s' for --%s: %s", text, name, cause);
	return advise("give a time from 1ms to 366d, such as 500ms, 1.5s, 5m or 1h30m");
}

bool size_option(const char *name, const char *text, uint64_t *bytes)
{
	const char *cause = read_size(text, bytes);

	if (!cause)
		return true;
	complain("bad value '%s' for --%s: %s", text, name, cause);
	return advise("give a size such as 512M, 1.5G or 10GiB");
}

const char *size_format(uint64_t bytes, char text[SIZE_TEXT_MAX])
{
	static const char *const NAMES[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
	double size = (double)bytes;
	size_t unit = 0;

	for (; size >= (double)KIB; unit++)
		size /= (double)KIB;
	snprintf(text, SIZE_TEXT_MAX, "%.*f %s", unit > 0, size, NAMES[unit]);
	return text;
}
