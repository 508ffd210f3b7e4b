/* File helpers that complete short reads and writes, and make changes durable. They wait for the device, and
 * a failure leaves its cause in errno. */
#ifndef COPSE_STORE_FILE_H
#define COPSE_STORE_FILE_H

#include "copse/core/util/base.h"

#include <dirent.h>

bool file_write(int fd, struct slice bytes, uint64_t offset);
/* A file that ends too soon gives EIO. */
bool file_read(int fd, uint8_t *out, size_t size, uint64_t offset);
/* Read the start of a small file as a string. */
bool file_read_text(int directory, const char *name, char *text, size_t capacity);

/* Make or replace a file, or rename one, durably. */
bool file_save(int directory, const char *name, struct slice content);
bool file_rename(int directory, const char *from, const char *to);
/* Durably create or remove an empty file that serves as a flag. This needs no descriptor. */
bool file_set_flag(int directory, const char *name, bool on);

/* These two follow no symbolic link. */
int file_open_directory(int parent, const char *name);
DIR *file_list_directory(int parent, const char *name);
/* Open a directory, first making it durably if it is missing. */
int file_make_directory(int parent, const char *name);
/* The next entry other than "." and "..". At the end, errno is 0. */
struct dirent *file_next_entry(DIR *listing);

/* Whether an errno means that a file is missing or damaged. Any other is caused by the environment, and may
 * be temporary. */
bool means_damage(int cause);

/* Keeps errno. A negative descriptor is harmless. */
void file_close(int fd);

#endif
