"""Speed and accuracy of smoothjax beside other libraries, on shared problems with exact answers."""
