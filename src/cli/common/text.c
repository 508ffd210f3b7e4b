/* Implements string formatting, escaping and the printing of messages. */
#include "cli/common/text.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define ESCAPE_SIZE 4 /* \xNN */

static struct {
	void (*handler)(void *context, const char *line);
	void *context;
} redirection;

char *text_vformat(const char *format, va_list arguments)
{
	char *text;

	if (vasprintf(&text, format, arguments) < 0)
		abort();
	return text;
}

char *text_format(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	char *text = text_vformat(format, arguments);

	va_end(arguments);
	return text;
}

static bool safe_to_print(uint32_t code)
{
	static const uint32_t UNSAFE[][2] = {
		{0, 0x1f},
		{0x7f, 0x9f}, /* Control characters. */
		{0x61c, 0x61c},
		{0x200e, 0x200f},
		{0x2028, 0x202e}, /* Line breaks and changes of direction. */
		{0x2066, 0x2069},
		{0xd800, 0xdfff}, /* More changes of direction, and surrogates. */
		{0x110000, UINT32_MAX},
	};

	for (size_t i = 0; i < COUNT(UNSAFE); i++)
		if (code >= UNSAFE[i][0] && code <= UNSAFE[i][1])
			return false;
	return true;
}

/* The length of the UTF-8 character at `at`, or 0 if it is malformed or not safe to print. */
static size_t character_size(const uint8_t *at)
{
	static const uint32_t CODE_MIN[] = {0, 0, 0x80, 0x800, 0x10000};
	size_t size = *at < 0x80 ? 1 : *at < 0xc0 ? 0 : *at < 0xe0 ? 2 : *at < 0xf0 ? 3 : *at < 0xf8 ? 4 : 0;
	uint32_t code = size == 1 ? *at : *at & (0x7fU >> size);

	for (size_t i = 1; i < size; i++) {
		if ((at[i] & 0xc0) != 0x80)
			return 0;
		code = code << 6 | (at[i] & 0x3f);
	}
	return code >= CODE_MIN[size] && safe_to_print(code) ? size : 0;
}

char *text_escape(const char *bytes)
{
	char *text = allocate(ESCAPE_SIZE * strlen(bytes) + 1), *out = text;

	for (const uint8_t *at = (const uint8_t *)bytes; *at;) {
		size_t size = character_size(at);

		if (*at == '\\')
			*out++ = '\\';
		if (size == 0)
			out += snprintf(out, ESCAPE_SIZE + 1, "\\x%02x", *at++);
		out = mempcpy(out, at, size);
		at += size;
	}
	return text;
}

__attribute__((format(printf, 3, 0))) static void print_line(FILE *stream, const char *prefix,
							     const char *format, va_list arguments)
{
	char *raw = text_vformat(format, arguments), *line = text_escape(raw);

	if (stream == stderr && redirection.handler)
		redirection.handler(redirection.context, raw);
	else
		fprintf(stream, "%s%s\n", prefix, line);
	free(line);
	free(raw);
}

void complaints_redirect(void (*handler)(void *context, const char *line), void *context)
{
	redirection.handler = handler;
	redirection.context = context;
}

bool complain(const char *format, ...)
{
	va_list arguments;

	fflush(stdout);
	va_start(arguments, format);
	print_line(stderr, "copse: ", format, arguments);
	va_end(arguments);
	return false;
}

bool advise(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	print_line(stderr, "       ", format, arguments);
	va_end(arguments);
	return false;
}

bool complain_with(const char *message, const char *format, ...)
{
	const char *end = strchrnul(message, '\n');
	va_list arguments;

	va_start(arguments, format);
	char *subject = text_vformat(format, arguments);

	va_end(arguments);
	complain("%s: %.*s", subject, (int)(end - message), message);
	free(subject);
	return *end && advise("%s", end + strspn(end, "\n "));
}

void say(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	print_line(stdout, "", format, arguments);
	va_end(arguments);
}
