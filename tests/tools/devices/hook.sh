#!/bin/sh
# Passes a hook's request to a device of this folder that runs in the working folder.
echo "$@" >requests
read -r code value <replies
echo "$value"
exit "$code"
